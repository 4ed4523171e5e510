// Two threads move money between accounts under injected faults. An overdraft throws from inside
// an update, and leaves the accounts as they were.
#include <left_rs.hpp>

#include <array>
#include <future>
#include <iostream>

namespace {

using namespace std::chrono_literals;

struct Accounts {
    std::array<long, 2> balance;
    long total() const { return balance[0] + balance[1]; }
};

struct Overdrawn {};

constexpr long opening = 10'000, transfers = 200, fault_every = 10;
constexpr int32_t priority = 50;

void transfer(left_rs::Handle<Accounts> &bank, left_rs::Job &job, size_t from, long amount,
              bool fault) {
    auto body = [&](Accounts &accounts) {
        accounts.balance[from] -= amount;
        if (accounts.balance[from] < 0) throw Overdrawn{};
        // The fault is transient: the next run is clean.
        if (!std::exchange(fault, false)) accounts.balance[1 - from] += amount;
    };
    auto test = [](const Accounts &before, const Accounts &after) {
        return before.total() == after.total();
    };
    bank.update(job, body, test).value();
}

// Returns how many faults were rolled back.
uint64_t teller(left_rs::Handle<Accounts> bank, size_t from, int32_t cpu) {
    auto task = left_rs::Task::builder("teller")
                    .cpu(cpu)
                    .priority(priority + static_cast<int32_t>(from))
                    .best_effort_if_refused()
                    .period(1ms)
                    .fault_budget(1)
                    .prepare()
                    .value();

    for (long n = 1; n <= transfers; n++) {
        auto job = task.next_job().value();
        transfer(bank, job, from, static_cast<long>(from) + 1, n % fault_every == 0);
    }
    try {
        auto job = task.job().value();
        transfer(bank, job, from, 3 * opening, false);
        throw std::logic_error("an overdraft went through");
    } catch (const Overdrawn &) {
    }
    return bank.counters().fault_reexecutions;
}

} // namespace

int main() try {
    auto right = left_rs::check_priority(priority + 1);
    if (!right) std::cout << "running best-effort, with no time bound: " << right.message() << '\n';
    auto cpus = left_rs::usable_cpus();

    Accounts accounts{{opening, opening}};
    auto bank = left_rs::GlobalResource<Accounts>::create(accounts).value();
    auto start = [&](size_t from, int32_t cpu) {
        return std::async(std::launch::async, teller, bank.handle().value(), from, cpu);
    };
    auto first = start(0, cpus.front()), second = start(1, cpus.back());
    uint64_t faults = first.get() + second.get();

    bank.reader()->copy(accounts).value();
    std::cout << "balances " << accounts.balance[0] << " and " << accounts.balance[1] << ", "
              << faults << " faults rolled back\n";
    if (accounts.balance != std::array{opening + transfers, opening - transfers} || faults == 0)
        throw std::logic_error("wrong result");
} catch (const std::exception &error) {
    std::cerr << "error: " << error.what() << '\n';
    return 1;
}
