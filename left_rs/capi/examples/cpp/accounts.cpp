// Two std::threads move money between accounts under injected faults. It shows how to own the
// library's objects, pass lambdas, and carry an exception around the library.
#include <left_rs.h>

#include <array>
#include <chrono>
#include <exception>
#include <future>
#include <iostream>
#include <memory>
#include <stdexcept>
#include <thread>
#include <type_traits>
#include <utility>

namespace {

void must(left_rs_status status) {
    if (status != LEFT_RS_OK) throw std::runtime_error(left_rs_last_error());
}

template <class T> using Owned = std::unique_ptr<T, left_rs_status (*)(T *)>;

template <class T, class Make, class... Args>
Owned<T> own(left_rs_status (*release)(T *), Make make, Args... args) {
    T *object = nullptr;
    must(make(args..., &object));
    return {object, release};
}

class Job {
  public:
    explicit Job(left_rs_task *task) : task(task) { must(left_rs_job_begin(task)); }
    Job(const Job &) = delete;
    Job &operator=(const Job &) = delete;
    ~Job() { left_rs_job_end(task); }
    left_rs_task *const task;
};

// If the body throws, the update declines, and the exception goes on from here.
template <class State, class Body, class Test>
void update(left_rs_handle *handle, Job &job, Body body, Test test) {
    static_assert(std::is_trivially_copyable_v<State>, "the library copies bytes");
    struct Call {
        Body &body;
        Test &test;
        std::exception_ptr thrown;
    } call{body, test, nullptr};

    auto run = [](void *state, void *context) noexcept {
        auto &c = *static_cast<Call *>(context);
        try {
            c.body(*static_cast<State *>(state));
            return true;
        } catch (...) {
            c.thrown = std::current_exception();
            return false;
        }
    };
    auto judge = [](const void *before, const void *after, void *context) noexcept -> bool {
        return static_cast<Call *>(context)->test(*static_cast<const State *>(before),
                                                  *static_cast<const State *>(after));
    };
    left_rs_status status = left_rs_handle_update(handle, job.task, run, judge, &call);
    // The status decides: a run on a stale copy may have thrown before a later run committed.
    if (status == LEFT_RS_DECLINED) std::rethrow_exception(call.thrown);
    must(status);
}

struct alignas(256) Accounts {
    std::array<long, 2> balance;
    long total() const { return balance[0] + balance[1]; }
};

struct Overdrawn {};

constexpr long opening = 10'000, transfers = 200, fault_every = 10;
constexpr int32_t priority = 50;

void transfer(left_rs_handle *handle, Job &job, size_t from, long amount, bool fault) {
    auto body = [&](Accounts &accounts) {
        if (accounts.balance[from] < amount) throw Overdrawn{};
        accounts.balance[from] -= amount;
        if (!std::exchange(fault, false)) accounts.balance[1 - from] += amount;
    };
    update<Accounts>(handle, job, body, [](const Accounts &before, const Accounts &after) {
        return before.total() == after.total();
    });
}

// Returns how many faults were rolled back.
uint64_t teller(left_rs_global *bank, size_t from, int32_t cpu, bool best_effort) {
    left_rs_task_options options;
    must(left_rs_task_options_init(&options, sizeof options));
    options.cpu = cpu;
    options.priority = priority + static_cast<int32_t>(from);
    options.best_effort = best_effort;
    options.fault_budget = 1;
    auto task = own(left_rs_task_free, left_rs_task_new, "teller", &options);
    auto handle = own(left_rs_handle_free, left_rs_handle_new, bank);

    for (long n = 1; n <= transfers; n++) {
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
        Job job(task.get());
        transfer(handle.get(), job, from, static_cast<long>(from) + 1, n % fault_every == 0);
    }
    try {
        Job job(task.get());
        transfer(handle.get(), job, from, 3 * opening, false);
        throw std::logic_error("an overdraft went through");
    } catch (const Overdrawn &) {
    }
    left_rs_counters counters;
    must(left_rs_handle_counters(handle.get(), &counters, sizeof counters));
    return counters.fault_reexecutions;
}

} // namespace

int main() try {
    left_rs_status right = left_rs_check_priority(priority + 1);
    bool best_effort = right == LEFT_RS_NOT_PERMITTED;
    if (best_effort)
        std::cout << "running best-effort, with no time bound: " << left_rs_last_error() << '\n';
    else
        must(right);
    std::array<int32_t, 2> cpus{};
    size_t count = 0;
    must(left_rs_usable_cpus(cpus.data(), cpus.size(), &count));

    Accounts accounts{{opening, opening}};
    auto bank = own(left_rs_global_free, left_rs_global_new, &accounts, sizeof accounts,
                    alignof(Accounts), nullptr);
    auto first = std::async(std::launch::async, teller, bank.get(), 0, cpus[0], best_effort);
    auto second =
        std::async(std::launch::async, teller, bank.get(), 1, cpus[count > 1], best_effort);
    uint64_t faults = first.get() + second.get();

    auto reader = own(left_rs_reader_free, left_rs_reader_new, bank.get());
    must(left_rs_reader_copy(reader.get(), &accounts, sizeof accounts, nullptr));
    std::cout << "balances " << accounts.balance[0] << " and " << accounts.balance[1] << ", "
              << faults << " faults rolled back\n";
    if (accounts.balance != std::array{opening + transfers, opening - transfers} || faults == 0)
        throw std::logic_error("wrong result");
} catch (const std::exception &error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
}
