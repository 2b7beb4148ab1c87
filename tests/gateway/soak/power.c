// Preloaded into the gateway by power.rs. It notes in a journal what is written and what is synced.
// A write or a sync that it misses counts as lost, so it can fail a test but cannot pass one.

#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum kind { WRITTEN, RESIZED, FILE_SYNCED, FOLDER_SYNCED };

static int journal = -1, notes = -1;

__attribute__((constructor)) static void begin(void) {
    notes = open(getenv("POWER_NOTES"), O_DIRECTORY | O_CLOEXEC);
    journal = openat(notes, "journal", O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    if (journal < 0) abort();
}

static void note(enum kind kind, uint64_t inode, uint64_t place, const void *data, size_t length) {
    uint64_t head[] = {kind, inode, place, length};
    struct iovec parts[] = {{head, sizeof head}, {(void *)data, length}};
    if (writev(journal, parts, 2) != (ssize_t)(sizeof head + length)) abort();
}

// A second name keeps a deleted file's number from being given to another.
static void keep(int folder, const char *name, uint64_t inode) {
    char number[24];
    snprintf(number, sizeof number, "%llu", (unsigned long long)inode);
    linkat(folder, name, notes, number, AT_SYMLINK_FOLLOW);
}

static void changed(enum kind kind, int fd, uint64_t place, const void *data, size_t length) {
    struct stat file;
    char name[32];
    if (fd <= STDERR_FILENO || fstat(fd, &file) || !S_ISREG(file.st_mode)) return;
    snprintf(name, sizeof name, "/proc/self/fd/%d", fd);
    keep(AT_FDCWD, name, file.st_ino);
    note(kind, file.st_ino, place, data, length);
}

ssize_t write(int fd, const void *data, size_t length) {
    ssize_t done = syscall(SYS_write, fd, data, length);
    off_t end = done > 0 ? lseek(fd, 0, SEEK_CUR) : -1;
    if (end >= 0) changed(WRITTEN, fd, end - done, data, done);
    return done;
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    ssize_t done = syscall(SYS_pwrite64, fd, data, length, offset);
    if (done > 0) changed(WRITTEN, fd, offset, data, done);
    return done;
}

int ftruncate64(int fd, off64_t length) {
    int failed = syscall(SYS_ftruncate, fd, length);
    if (!failed) changed(RESIZED, fd, length, "", 0);
    return failed;
}

// Lines of "inode name", with a slash after the name of a folder.
static void list(int fd, FILE *lines) {
    DIR *folder = fdopendir(openat(fd, ".", O_DIRECTORY | O_CLOEXEC));
    for (struct dirent *entry; (entry = readdir(folder));) {
        struct stat file;
        int is_dots = !strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..");
        if (is_dots || fstatat(fd, entry->d_name, &file, 0) || S_ISSOCK(file.st_mode)) continue;
        keep(fd, entry->d_name, file.st_ino);
        fprintf(lines, "%llu %s%s\n", (unsigned long long)file.st_ino, entry->d_name, S_ISDIR(file.st_mode) ? "/" : "");
    }
    closedir(folder);
}

// A sync covers what was there when it began, and counts once it has ended.
static int synced(long call, int fd) {
    struct stat file, so_far;
    char *names = NULL;
    size_t length = 0;
    if (fstat(fd, &file) || fstat(journal, &so_far)) return -1;
    FILE *lines = open_memstream(&names, &length);
    if (S_ISDIR(file.st_mode)) list(fd, lines);
    fclose(lines);
    int failed = syscall(call, fd);
    if (!failed) note(S_ISDIR(file.st_mode) ? FOLDER_SYNCED : FILE_SYNCED, file.st_ino, so_far.st_size, names, length);
    free(names);
    return failed;
}

int fsync(int fd) { return synced(SYS_fsync, fd); }

int fdatasync(int fd) { return synced(SYS_fdatasync, fd); }
