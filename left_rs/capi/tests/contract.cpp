// What left_rs.hpp promises. It is built with and without exceptions, and needs no privileges.
#include <left_rs.hpp>

#include <sched.h>
#include <unistd.h>

#include <cstring>
#include <future>
#include <thread>

extern "C" __thread unsigned long allocator_calls;

namespace {

using namespace left_rs;
using namespace std::chrono_literals;

void check(bool holds, int line, const char *text) {
    if (holds) return;
    std::fprintf(stderr, "contract.cpp:%d: %s (last error: %s)\n", line, text, left_rs_last_error());
    std::_Exit(EXIT_FAILURE);
}
#define CHECK(...) check(static_cast<bool>(__VA_ARGS__), __LINE__, #__VA_ARGS__)
#define GIVES(code, ...) CHECK((__VA_ARGS__).status() == LEFT_RS_##code)

// Over-aligned, and with no default constructor.
struct alignas(512) Count {
    explicit Count(long start) : n(start) {}
    long n;
};

long add(Count &count) {
    CHECK(reinterpret_cast<uintptr_t>(&count) % alignof(Count) == 0);
    return ++count.n;
}
bool added(const Count &before, const Count &after) { return after.n == before.n + 1; }
auto failing(int times) {
    return [times](const Count &, const Count &) mutable { return times-- <= 0; };
}
const auto get = [](const Count &count) -> const long & { return count.n; };

Task new_task() {
    return *Task::builder("test").cpu(0).priority(50).best_effort().fault_budget(2).prepare();
}

struct Fixture {
    GlobalResource<Count> global = *GlobalResource<Count>::create(Count(0));
    Handle<Count> handle = *global.handle();
    Updater<Count> updater = *global.updater(1h, 1);
    Reader<Count> reader = *global.reader();
    LocalResource<Count> local = *LocalResource<Count>::create(Count(0), 0, 50);
    Checkpointed<Count> own = *Checkpointed<Count>::create(Count(0));
    Task task = new_task();

    bool states_are(long in_global, long in_local, long in_own) {
        Count a(-1), b(-1), c(-1);
        return reader.copy(a) && local.inspect(b) && own.copy(c) && a.n == in_global &&
               b.n == in_local && c.n == in_own;
    }
};

void every_outcome(Fixture &f) {
    auto decline = [](Count &count) { return add(count), false; };
    auto up_to_two = [](auto &count) { return count.n < 2 ? std::optional(add(count)) : std::nullopt; };
    {
        Job job = *f.task.job();
        GIVES(JOB_OPEN, f.task.job());
        GIVES(DECLINED, f.handle.try_update(job, decline, added));
        GIVES(DECLINED, f.local.try_update(job, decline, added));
        GIVES(DECLINED, f.own.try_run(job, decline, added));
        GIVES(DECLINED, f.updater.try_update(decline, added));
        CHECK(job.faults_left() == 2 && f.states_are(0, 0, 0));
        CHECK(*f.handle.update(job, add, failing(1)) == 1);
        CHECK(*f.local.update(job, add, failing(1)) == 1);
        GIVES(BUDGET_EXHAUSTED, f.own.run(job, add, failing(1)));
        GIVES(BUDGET_EXHAUSTED, f.handle.update(job, add, failing(1)));
        CHECK(job.faults_left() == 0 && f.states_are(1, 1, 0));
    }
    Job job = *f.task.job_released_at(std::chrono::steady_clock::now() - 1s);
    CHECK(*f.handle.try_update(job, up_to_two, added) == 2);
    GIVES(DECLINED, f.handle.try_update(job, up_to_two, added));
    CHECK(*f.handle.update_untested(job, add) == 3);
    CHECK(f.handle.update(job, [](Count &count) { count.n++; }, added));
    GIVES(TIMED_OUT, f.handle.update(job, add, failing(1), Instant()));
    CHECK(*f.handle.update(job, add, failing(1), Instant::max()) == 5);
    CHECK(*f.updater.update(add, failing(1)) == 6 && *f.updater.update_untested(add) == 7);
    CHECK(f.own.run(job, add, [](auto &, auto &after, long sum) { return sum == after.n; }));
    uint64_t commit = 0;
    CHECK(*f.reader.read(get, &commit) == 7 && commit == 7 && *f.local.read(job, get) == 1);
    CHECK(f.reader.read([&](const Count &) { GIVES(NESTED, f.reader.read(get)); }));
    CHECK(f.states_are(7, 1, 1) && f.handle.counters().commits == 5);
    CHECK(f.updater.counters().commits == 2 && f.task.report().jobs == 1);
    CHECK(f.task.report().worst_latency_ns > 500'000'000);
}

void a_value_is_replaced(Fixture &f) {
    auto follow = [](const Count &before, Count &after) { return after.n = before.n + 1; };
    Job job = *f.task.job();
    CHECK(*f.handle.replace(job, follow, failing(1)) == 1);
    GIVES(TIMED_OUT, f.handle.replace(job, follow, failing(1), Instant()));
    CHECK(f.updater.replace([&](auto &before, auto &after) { follow(before, after); }, added));
    CHECK(f.states_are(2, 0, 0));
}

// On a new thread, so that whatever a thread does once is counted too.
void accesses_allocate_nothing(Fixture &f) {
    std::thread([&] {
        unsigned long calls = allocator_calls;
        every_outcome(f);
        CHECK(allocator_calls == calls);
        new_task();
        CHECK(allocator_calls > calls); // The counter does see the library.
    }).join();
}

void only_the_committed_run_returns(Fixture &f) {
    Job job = *f.task.job();
    int runs = 0;
    auto body = [&](Count &count) { return add(count), std::make_unique<int>(++runs); };
    std::unique_ptr<int> run = *f.handle.update(job, body, failing(2));
    CHECK(*run == 3 && f.states_are(1, 0, 0));
}

void objects_move_and_end_in_any_order(Fixture &f) {
    auto global = std::make_optional(*GlobalResource<Count>::create(Count(4)));
    f.handle = *global->handle();
    f.reader = *global->reader();
    global.reset();
    {
        Job first = *f.task.job();
        Job second = std::move(first);
        GIVES(NULL_ARGUMENT, f.handle.update(first, add, added));
        CHECK(f.handle.update(second, add, added));
    }
    CHECK(f.task.report().jobs == 1 && *f.reader.read(get) == 5);

    // Each has one of the resource's 256 slots, so a leak would run out.
    for (int i = 0; i < 300; i++)
        CHECK(f.global.handle() && f.global.reader() && f.global.updater(1s));
}

void a_result_keeps_a_true_message(Fixture &) {
    auto first = Task::builder("t").priority(100).prepare();
    CHECK(!first && std::strstr(first.message(), "priority 100"));
    auto second = Task::builder("t").priority(5).boost(9).retry(Retry::Yield).prepare();
    GIVES(INVALID_ARGUMENT, second);
    CHECK(std::strstr(second.message(), "boost"));
    CHECK(first.message() == left_rs_status_message(LEFT_RS_INVALID_ARGUMENT));
    CHECK(Task::builder("t").retry(Retry::Yield).prepare());
}

void a_stalled_update_is_evicted(Fixture &f) {
    auto global = *GlobalResource<Count>::builder().overrun_limit(1ms).rejoin_limit(0).build(Count(0));
    std::promise<void> inside, resume;
    std::thread stalled([&] {
        Job job = *f.task.job();
        auto stall = [&](Count &count) {
            inside.set_value();
            resume.get_future().wait();
            CHECK(is_stale());
            count.n = -1;
        };
        GIVES(EVICTED, global.handle()->update(job, stall, added));
    });
    inside.get_future().wait();
    Task task = new_task();
    Job job = *task.job();
    CHECK(*global.handle()->update(job, add, added) == 1);
    resume.set_value();
    stalled.join();
    CHECK(*global.reader()->read(get) == 1);
}

void a_periodic_job_moves_its_release(Fixture &) {
    const Instant start = std::chrono::steady_clock::now() - 1s;
    Task task = *Task::builder("t").period(1ms).start_at(start).overrun(Overrun::CatchUp).prepare();
    unsigned long calls = allocator_calls;
    CHECK(task.next_job()->shift_next_release(-20us));
    CHECK(task.next_job()->set_period(3ms));
    task.restart_window();
    CHECK(task.next_job()->release() == start + 3980us);
    CHECK(task.report().window_jobs == 1 && task.report().response.p50_ns > 500'000'000);
    CHECK(allocator_calls == calls);

    task = *Task::builder("t").time_jobs(false).prepare();
    GIVES(INVALID_ARGUMENT, task.next_job());
    CHECK(task.job());
    CHECK(task.report().jobs == 1 && task.report().window_jobs == 0);
}

void a_task_leaves_its_thread_as_it_was(Fixture &) {
    const bool permitted = static_cast<bool>(check_priority(1));
    const int before = sched_getscheduler(0);
    {
        Task task = *Task::builder("t").priority(1).best_effort_if_refused().prepare();
        CHECK(task.attach() && (sched_getscheduler(0) != before) == permitted);
        CHECK(task.detach() && sched_getscheduler(0) == before);
        CHECK(task.job() && (sched_getscheduler(0) != before) == permitted);
    }
    CHECK(sched_getscheduler(0) == before);
}

// From here on, the fixture's global resource lies in shared memory.
void share(Fixture &f) {
    const std::string name = "test.contract++." + std::to_string(getpid());
    auto builder = GlobalResource<Count>::shared(name).schema("Count").overrun_limit(1min);
    GIVES(NO_SUCH_RESOURCE, builder.open());
    CHECK(builder.writers(3).readers(2).mode(0640).rejoin_limit(1).open_or_create(Count(0)));
    GIVES(INCOMPATIBLE, GlobalResource<Count>::shared(name).open());
    GIVES(INCOMPATIBLE, GlobalResource<long>::shared(name).schema("Count").open());
    f.global = *builder.allow_other_owner().open();
    CHECK(remove_shared(name) && !builder.open());
    f.handle = *f.global.handle();
    f.updater = *f.global.updater(1h, 1);
    f.reader = *f.global.reader();
}

void a_shared_resource_works_alike(Fixture &f) {
    share(f);
    accesses_allocate_nothing(f);
    auto last_handle = *f.global.handle();
    auto last_reader = *f.global.reader();
    GIVES(CAPACITY, f.global.handle());
    GIVES(CAPACITY, f.global.reader());
}

#ifdef __cpp_exceptions
template <class F> bool throws_seven(F f) {
    try {
        (void)f();
    } catch (int thrown) {
        return thrown == 7;
    }
    return false;
}
#define THROWS(...) CHECK(throws_seven([&] { return __VA_ARGS__; }))

void an_exception_reaches_the_caller(Fixture &f) {
    int runs = 0;
    auto body = [&](Count &count) { runs++, add(count), throw 7; };
    auto test = [&](const Count &, const Count &) -> bool { runs++, throw 7; };
    auto look = [&](const Count &) { runs++, throw 7; };
    Job job = *f.task.job();
    THROWS(f.handle.update(job, body, added));
    THROWS(f.handle.update(job, add, test, Instant::max()));
    THROWS(f.handle.update_untested(job, body));
    THROWS(f.updater.update_untested(body));
    THROWS(f.updater.update(add, test));
    THROWS(f.local.update(job, body, added));
    THROWS(f.local.update(job, add, test));
    THROWS(f.own.run(job, body, added));
    THROWS(f.own.run(job, add, test));
    THROWS(f.reader.read(look));
    THROWS(f.local.read(job, look));
    CHECK(runs == 11 && job.faults_left() == 2 && f.states_are(0, 0, 0) && !is_stale());

    // Nothing is left locked or queued, for this task or for another thread.
    CHECK(f.handle.update(job, add, added) && f.local.update(job, add, added));
    CHECK(f.own.run(job, add, added));
    std::thread([&] { CHECK(f.updater.update(add, added)); }).join();
    CHECK(f.states_are(2, 1, 1));
}

void an_exception_leaves_a_shared_resource_untouched(Fixture &f) {
    share(f);
    an_exception_reaches_the_caller(f);
}

void an_exception_ends_the_job(Fixture &f) {
    CHECK(throws_seven([&] {
        Job job = *f.task.job();
        return f.handle.update_untested(job, [](Count &) { throw 7; });
    }));
    CHECK(f.task.report().jobs == 1 && f.task.job());
}

void value_throws_the_cause(Fixture &) {
    try {
        Task::builder("t").priority(100).prepare().value();
        CHECK(false);
    } catch (const Error &error) {
        CHECK(error.status() == LEFT_RS_INVALID_ARGUMENT && std::strstr(error.what(), "priority 100"));
    }
}
#endif

} // namespace

int main(int count, char **) {
    // With an argument, it shows how a failure that nobody handles ends the process.
    if (count > 1) Task::builder("t").priority(100).prepare().value();

    const auto tests = {
        accesses_allocate_nothing,
        a_value_is_replaced,
        only_the_committed_run_returns,
        objects_move_and_end_in_any_order,
        a_result_keeps_a_true_message,
        a_stalled_update_is_evicted,
        a_periodic_job_moves_its_release,
        a_task_leaves_its_thread_as_it_was,
        a_shared_resource_works_alike,
#ifdef __cpp_exceptions
        an_exception_reaches_the_caller,
        an_exception_leaves_a_shared_resource_untouched,
        an_exception_ends_the_job,
        value_throws_the_cause,
#endif
    };
    for (auto test : tests) {
        Fixture fixture;
        test(fixture);
    }
    std::printf("%zu tests passed\n", tests.size());
}
