/* What the C tests share. */
#include <left_rs.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* From count_allocations.c. */
extern _Thread_local unsigned long allocator_calls;

static inline void check(bool holds, const char *file, int line, const char *text) {
    if (!holds) {
        fprintf(stderr, "%s:%d: %s (last error: %s)\n", file, line, text, left_rs_last_error());
        exit(EXIT_FAILURE);
    }
}
#define CHECK(holds) check(holds, __FILE__, __LINE__, #holds)
#define GIVES(code, call) CHECK((call) == LEFT_RS_##code)
#define OK(call) GIVES(OK, call)
#define SAYS(text) CHECK(strstr(left_rs_last_error(), text) != NULL)
#define REFUSES_NULL(name, call) (GIVES(NULL_ARGUMENT, call), SAYS("`" name "`"))

static inline void on_a_thread(void *(*run)(void *)) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, NULL) == 0 && pthread_join(thread, NULL) == 0);
}
