/* Linked into a JACK client with --wrap=jack_set_process_callback, beside count_allocations.c. It
 * watches every call of the client's process callback, the first included, and reports at exit. */
#define _POSIX_C_SOURCE 200809L
#include <jack/jack.h>
#include <pthread.h>
#include <stdio.h>

extern _Thread_local unsigned long allocator_calls;
int __real_jack_set_process_callback(jack_client_t *, JackProcessCallback, void *);

static JackProcessCallback callback;
static unsigned long calls, real_time_calls, allocations;

static int watched(jack_nframes_t frames, void *context) {
    unsigned long before = allocator_calls;
    int result = callback(frames, context);
    allocations += allocator_calls - before;
    calls++;
    int policy;
    struct sched_param priority;
    if (pthread_getschedparam(pthread_self(), &policy, &priority) == 0)
        real_time_calls += priority.sched_priority > 0;
    return result;
}

int __wrap_jack_set_process_callback(jack_client_t *client, JackProcessCallback f, void *context) {
    callback = f;
    return __real_jack_set_process_callback(client, watched, context);
}

__attribute__((destructor)) static void report(void) {
    /* The main thread's count shows that the counter works. */
    printf("watched: calls=%lu real_time=%lu allocations=%lu in_set_up=%lu\n", calls,
           real_time_calls, allocations, allocator_calls);
}
