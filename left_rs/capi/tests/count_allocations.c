/* Stands in front of glibc's allocator, and counts the calls that each thread makes. */
#include <errno.h>
#include <stddef.h>

_Thread_local unsigned long allocator_calls;

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);
void __libc_free(void *);

void *malloc(size_t size) { return allocator_calls++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return allocator_calls++, __libc_calloc(count, size); }
void *realloc(void *old, size_t size) { return allocator_calls++, __libc_realloc(old, size); }
void free(void *old) { allocator_calls++, __libc_free(old); }
void *aligned_alloc(size_t alignment, size_t size) {
    return allocator_calls++, __libc_memalign(alignment, size);
}

int posix_memalign(void **out, size_t alignment, size_t size) {
    allocator_calls++;
    *out = __libc_memalign(alignment, size);
    return *out ? 0 : ENOMEM;
}
