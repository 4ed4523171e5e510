/* Opening and removing shared resources. contract.c tests the accesses to one. */
#define _POSIX_C_SOURCE 200809L
#include <stdalign.h>
#include <sys/stat.h>
#include <unistd.h>

#include "check.h"

static char name[64], path[96];
static left_rs_shared_options options;
static left_rs_global *global;

static left_rs_status create(long initial) {
    return left_rs_shared_open_or_create(name, &initial, sizeof initial, alignof(long), &options,
                                         &global);
}

static left_rs_status open_as(size_t size, size_t alignment) {
    return left_rs_shared_open(name, size, alignment, &options, &global);
}

static long read_and_close(void) {
    long state;
    left_rs_reader *reader;
    OK(left_rs_reader_new(global, &reader));
    OK(left_rs_global_free(global));
    OK(left_rs_reader_copy(reader, &state, sizeof state, NULL));
    OK(left_rs_reader_free(reader));
    return state;
}

static unsigned mode(void) {
    struct stat file;
    CHECK(stat(path, &file) == 0);
    return file.st_mode & 0777;
}

static void the_state_stays_until_it_is_removed(void) {
    GIVES(NO_SUCH_RESOURCE, open_as(sizeof(long), alignof(long))), SAYS(name);
    CHECK(global == NULL);
    OK(create(7));
    CHECK(read_and_close() == 7 && mode() == 0600);
    OK(create(8));
    CHECK(read_and_close() == 7);
    OK(left_rs_shared_open(name, sizeof(long), alignof(long), NULL, &global));
    OK(left_rs_shared_remove(name));
    CHECK(read_and_close() == 7);
    GIVES(NO_SUCH_RESOURCE, left_rs_shared_remove(name));
}

static void another_kind_of_state_is_refused(void) {
    options.schema = "Pose v1";
    OK(create(7));
    CHECK(read_and_close() == 7);
    GIVES(INCOMPATIBLE, open_as(2 * sizeof(long), alignof(long))), SAYS("16");
    GIVES(INCOMPATIBLE, open_as(sizeof(long), 4)), SAYS("align");
    options.schema = "Pose v2";
    GIVES(INCOMPATIBLE, create(8)), SAYS("Pose v1"), SAYS("Pose v2");
    options.schema = "Pose v1";
    OK(create(8));
    CHECK(read_and_close() == 7);
}

static void the_creator_sets_the_room_and_the_mode(void) {
    left_rs_handle *handles[3];
    left_rs_reader *reader;
    options.writers = 2;
    options.readers = 0;
    options.mode = 0660;
    OK(create(7));
    CHECK(mode() == 0660);
    GIVES(CAPACITY, left_rs_reader_new(global, &reader));
    for (int i = 0; i < 3; i++)
        CHECK(left_rs_handle_new(global, &handles[i]) == (i < 2 ? LEFT_RS_OK : LEFT_RS_CAPACITY));
    for (int i = 0; i < 3; i++)
        OK(left_rs_handle_free(handles[i]));
    OK(left_rs_global_free(global));
}

static void another_owner_must_be_allowed(void) {
    OK(create(7));
    CHECK(read_and_close() == 7);
    if (chown(path, getuid() + 1, (gid_t)-1) != 0) {
        puts("SKIPPED another_owner_must_be_allowed: needs root");
        return;
    }
    GIVES(OTHER_OWNER, create(8)), SAYS("allow_other_owner");
    options.allow_other_owner = true;
    OK(create(8));
    CHECK(read_and_close() == 7);
}

static void bad_arguments_name_their_cause(void) {
    REFUSES_NULL("name", left_rs_shared_remove(NULL));
    REFUSES_NULL("name", left_rs_shared_open(NULL, 8, 8, NULL, &global));
    REFUSES_NULL("initial", left_rs_shared_open_or_create(name, NULL, 8, 8, NULL, &global));
    GIVES(INVALID_ARGUMENT, left_rs_shared_open("arm/pose", 8, 8, NULL, &global)), SAYS("arm/pose");
    GIVES(INVALID_ARGUMENT, left_rs_shared_open("caf\xe9", 8, 8, NULL, &global)), SAYS("UTF-8");
    GIVES(INVALID_ARGUMENT, open_as(0, 8)), SAYS("size 0");
    GIVES(INVALID_ARGUMENT, open_as(8, 3)), SAYS("alignment 3");
    options.format_version = 3;
    GIVES(INVALID_ARGUMENT, create(7)), SAYS("format version");
    options.overrun_limit_ns = 0;
    GIVES(INVALID_ARGUMENT, create(7)), SAYS("overrun");
    CHECK(access(path, F_OK) != 0);
}

static void clean_up(void) { left_rs_shared_remove(name); }

int main(void) {
    void (*const tests[])(void) = {
        the_state_stays_until_it_is_removed,    another_kind_of_state_is_refused,
        the_creator_sets_the_room_and_the_mode, another_owner_must_be_allowed,
        bad_arguments_name_their_cause,
    };
    const size_t count = sizeof tests / sizeof *tests;
    snprintf(name, sizeof name, "test.shared.%ld", (long)getpid());
    snprintf(path, sizeof path, "/dev/shm/left-rs.%s", name);
    atexit(clean_up);
    for (size_t i = 0; i < count; i++) {
        OK(left_rs_shared_options_init(&options, sizeof options));
        tests[i]();
        clean_up();
    }
    printf("%zu tests passed\n", count);
    return 0;
}
