import subprocess
import sys

import pytest


def python(code):
    script = f"import ctypes, os, signal, time\nfrom parerg.cli import signals\n{code}"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


@pytest.mark.parametrize("name", ["USR1", "TERM", "INT"])
def test_each_signal_is_a_request_however_often_it_comes(name):
    run = python(f"""
requested = signals.install()
before = requested()
os.kill(os.getpid(), signal.SIG{name})
os.kill(os.getpid(), signal.SIG{name})
print(before, requested())
""")
    assert run.stdout == "False True\n"


def test_a_signal_during_the_exit_does_not_change_the_status():
    run = python("""
signals.install()
class Late:
    def __del__(self, kill=os.kill, pid=os.getpid(), number=signal.SIGINT):
        kill(pid, number)
late = Late()
raise SystemExit(75)
""")
    assert run.returncode == 75


def test_the_hard_limit_ends_a_call_that_holds_the_interpreter():
    run = python("""
with signals.hard_limit(time.monotonic() + 0.2, speak=True):
    ctypes.PyDLL(None).sleep(20)
""")
    assert run.returncode == 75
    assert run.stderr.count("stopped at the time limit") == 1


def test_a_signal_ends_a_long_call_but_not_a_save():
    run = python("""
signals.install()
signals.PATIENCE = 0.1
with signals.hard_limit(float("inf"), speak=True) as shelter:
    time.sleep(0.3)
    with shelter():
        os.kill(os.getpid(), signal.SIGUSR1)
        time.sleep(0.4)
        print("saved", flush=True)
    ctypes.PyDLL(None).sleep(20)
""")
    assert (run.returncode, run.stdout) == (75, "saved\n")
    assert run.stderr.count("stopped on request") == 1


def test_the_hard_limit_ends_with_its_block():
    run = python("""
with signals.hard_limit(time.monotonic() + 0.5, speak=True):
    pass
time.sleep(0.6)
""")
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize("fate", ["pass", "raise ImportError"])
def test_a_ctrl_c_that_a_library_swallows_still_ends_the_command(fate):
    run = python(f"""
from parerg.cli import info, main
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
def run(args):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        {fate}
    return 0
info.run = run
raise SystemExit(main.main(["info", "x"]))
""")
    assert (run.returncode, run.stderr) == (130, "parerg: interrupted\n")
