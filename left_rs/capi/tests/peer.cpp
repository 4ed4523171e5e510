// As peer.c.
#include <left_rs.hpp>

#include <csignal>

struct Tally {
    uint64_t turn, sum;
};

int main(int count, char **arguments) {
    if (count != 3) return 2;
    const uint64_t turns = std::stoull(arguments[2]);
    auto shared = left_rs::GlobalResource<Tally>::shared(arguments[1]).schema("Tally v1");
    auto handle = *shared.open_or_create({})->handle();
    auto task = *left_rs::Task::builder("peer").period(std::chrono::microseconds(200)).prepare();
    std::puts("open"), std::fflush(stdout);

    auto take_turn = [&](Tally &t) {
        if (t.turn % 2 != 0) return false;
        if (++t.turn > turns) std::raise(SIGKILL);
        return t.sum += t.turn, true;
    };
    auto whole = [](const Tally &, const Tally &t) { return t.sum == t.turn * (t.turn + 1) / 2; };
    for (;;) {
        auto job = *task.next_job();
        auto result = handle.try_update(job, take_turn, whole);
        if (result.status() != LEFT_RS_DECLINED && result.status() != LEFT_RS_EVICTED) result.value();
    }
}
