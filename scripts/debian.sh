# Sourced by the set-up scripts.

# need_packages NAME...: install those of these Debian packages that are missing.
need_packages() {
    local name missing=() sudo=()
    if ! command -v dpkg-query >/dev/null; then
        echo "This set-up needs Debian or a relative. Elsewhere, see docs/install.md." >&2
        exit 1
    fi
    for name; do
        dpkg-query -W -f '${db:Status-Status}\n' "$name" 2>/dev/null | grep -x installed >/dev/null ||
            missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || sudo=(sudo)
    echo "Installing with ${sudo[*]:+sudo }apt-get: ${missing[*]}"
    local apt=("${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}
