/* A fixture for tests on x86-64, and no way to use parerg: link the program instead.

   conda-forge's SIESTA has ELSI linked statically, and cannot be linked again from its package.
   When this library is preloaded, it finds ELSI's procedures in the program's symbol table, and
   overwrites the start of each, in memory, with a jump to its namesake in libparerg_elsi. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <elf.h>
#include <err.h>
#include <fcntl.h>
#include <link.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* Return our procedure for one of the program's symbols, or NULL. gfortran calls a procedure
   __MODULE_MOD_NAME. ELSI has several modules, where we have one. */
static void *namesake(void *library, const char *symbol) {
    char ours[200];
    const char *name = strstr(symbol, "_MOD_elsi_");
    if (name && !strncmp(symbol, "__elsi_", 7)) {
        snprintf(ours, sizeof ours, "__elsi%s", name);
        return dlsym(library, ours);
    }
    return strncmp(symbol, "elsi_get_", 9) ? NULL : dlsym(library, symbol);
}

/* Functions start on multiples of 16 bytes, so there is room for the 12 of this jump. */
static void write_jump(char *from, void *to) {
    unsigned char jump[12] = {0x48, 0xb8, [10] = 0xff, 0xe0}; /* mov rax, to; jmp rax */
    memcpy(jump + 2, &to, sizeof to);
    size_t page = sysconf(_SC_PAGESIZE), offset = (uintptr_t)from % page;
    if (mprotect(from - offset, offset + sizeof jump, PROT_READ | PROT_WRITE | PROT_EXEC))
        err(1, "mprotect");
    memcpy(from, jump, sizeof jump);
    mprotect(from - offset, offset + sizeof jump, PROT_READ | PROT_EXEC);
}

__attribute__((constructor)) static void redirect(void) {
    void *library = dlopen(getenv("REDIRECT_TO"), RTLD_NOW);
    struct link_map *program;
    if (!library || dlinfo(dlopen(NULL, RTLD_NOW), RTLD_DI_LINKMAP, &program))
        errx(1, "%s", dlerror());
    int descriptor = open("/proc/self/exe", O_RDONLY);
    off_t size = lseek(descriptor, 0, SEEK_END);
    char *file = mmap(NULL, size, PROT_READ, MAP_PRIVATE, descriptor, 0);
    if (file == MAP_FAILED) err(1, "/proc/self/exe");

    Elf64_Ehdr *head = (Elf64_Ehdr *)file;
    Elf64_Shdr *sections = (Elf64_Shdr *)(file + head->e_shoff);
    for (Elf64_Shdr *table = sections; table < sections + head->e_shnum; table++) {
        if (table->sh_type != SHT_SYMTAB) continue;
        Elf64_Sym *symbols = (Elf64_Sym *)(file + table->sh_offset);
        const char *names = file + sections[table->sh_link].sh_offset;
        for (size_t k = 0; k < table->sh_size / sizeof *symbols; k++) {
            if (ELF64_ST_TYPE(symbols[k].st_info) != STT_FUNC || !symbols[k].st_value) continue;
            void *ours = namesake(library, names + symbols[k].st_name);
            if (ours) write_jump((char *)program->l_addr + symbols[k].st_value, ours);
        }
    }
    munmap(file, size);
    close(descriptor);
}
