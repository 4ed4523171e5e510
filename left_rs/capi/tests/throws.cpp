// An exception that leaves a callback must end the process, not reach the handler below.
#include <left_rs.h>

int main() {
    int state = 0;
    left_rs_global *global;
    left_rs_reader *reader;
    if (left_rs_global_new(&state, sizeof state, alignof(int), nullptr, &global) ||
        left_rs_reader_new(global, &reader))
        return 1;
    try {
        left_rs_reader_read(reader, [](const void *, void *) { throw 1; }, nullptr, nullptr);
    } catch (int) {
        return 2;
    }
    return 3;
}
