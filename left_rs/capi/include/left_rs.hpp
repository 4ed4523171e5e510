// left-rs for C++17: typed resources, lambdas and RAII over left_rs.h. MIT OR Apache-2.0.
//
// - A body may run more than once. Only the committed run's changes and return value count.
// - Every call that can fail returns a Result. Only Result::value() turns a failure into an
//   exception, or into an abort under -fno-exceptions.
// - An exception from a body, a test or a read leaves the state untouched and reaches the caller.
// - Jobs, updates and reads are real-time safe: no allocation, no free and no I/O. Making and
//   destroying any other object is not, and neither is throwing.
// - Objects can be moved but not copied. They can be destroyed in any order, except that a task
//   which is destroyed before its open job is leaked.

#ifndef LEFT_RS_HPP
#define LEFT_RS_HPP

#include <left_rs.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <exception>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace left_rs {

/// `LEFT_RS_OK`, or one of the other codes of left_rs.h.
using Status = left_rs_status;
using Report = left_rs_report;
using Timing = left_rs_timing;
using Counters = left_rs_counters;
using Duration = std::chrono::nanoseconds;
/// On Linux the steady clock is `CLOCK_MONOTONIC`.
using Instant = std::chrono::steady_clock::time_point;

/// What `Result::value()` throws. `what()` names the cause and, for set-up, the cure.
class Error : public std::runtime_error {
  public:
    Error(Status status, const char *message) : std::runtime_error(message), status_(status) {}
    Status status() const noexcept { return status_; }

  private:
    Status status_;
};

namespace detail {

// The part of a Result that does not depend on its value.
class Outcome {
  public:
    explicit Outcome(Status status) noexcept
        : status_(status), fingerprint_(status == LEFT_RS_OK ? 0 : last_fingerprint()) {}

    explicit operator bool() const noexcept { return status_ == LEFT_RS_OK; }
    Status status() const noexcept { return status_; }

    /// The cause in detail, until this thread's next failure, and after that what the code means.
    const char *message() const noexcept {
        bool current = status_ != LEFT_RS_OK && fingerprint_ == last_fingerprint();
        return current ? left_rs_last_error() : left_rs_status_message(status_);
    }

  protected:
    void require() const {
        if (*this) return;
#ifdef __cpp_exceptions
        throw Error(status_, message());
#else
        std::fprintf(stderr, "left-rs: %s\n", message());
        std::abort();
#endif
    }

  private:
    // Keeping the text itself would allocate. Its FNV-1a hash tells whether it is still there.
    static uint32_t last_fingerprint() noexcept {
        uint32_t hash = 2166136261U;
        for (const char *c = left_rs_last_error(); *c; ++c)
            hash = (hash ^ static_cast<unsigned char>(*c)) * 16777619U;
        return hash;
    }

    Status status_;
    uint32_t fingerprint_;
};

} // namespace detail

/// A value, or why there is none. It is true on success, and has `status()` and `message()`.
template <class T = void> class [[nodiscard]] Result : public detail::Outcome {
  public:
    Result(Status status, std::optional<T> &&value)
        : Outcome(status), value_(status == LEFT_RS_OK ? std::move(value) : std::nullopt) {}

    /// The value. After a failure it throws `Error`, or aborts under -fno-exceptions.
    T &value() & { return require(), *value_; }
    const T &value() const & { return require(), *value_; }
    T value() && { return require(), std::move(*value_); }

    /// These are `value()` too.
    T &operator*() & { return value(); }
    const T &operator*() const & { return value(); }
    T operator*() && { return std::move(*this).value(); }
    T *operator->() { return std::addressof(value()); }
    const T *operator->() const { return std::addressof(value()); }

  private:
    std::optional<T> value_;
};

template <> class [[nodiscard]] Result<void> : public detail::Outcome {
  public:
    using Outcome::Outcome;
    void value() const { require(); }
};

namespace detail {

template <auto Free> struct Deleter {
    template <class T> void operator()(T *object) const noexcept { Free(object); }
};
template <class T, auto Free> using Owned = std::unique_ptr<T, Deleter<Free>>;

// Lets the classes below make each other, and keeps their C objects private.
struct Access {
    template <class Wrapper> static auto *object(const Wrapper &wrapper) noexcept {
        return wrapper.object_.get();
    }

    template <class Wrapper, class T> static Result<Wrapper> wrap(Status status, T *object) {
        if (status != LEFT_RS_OK) return {status, std::nullopt};
        return {status, Wrapper(object)};
    }

    // Calls a C constructor, whose last parameter receives the object.
    template <class Wrapper, class New, class... Arguments>
    static Result<Wrapper> make(New make_object, Arguments... arguments) {
        typename decltype(Wrapper::object_)::pointer object = nullptr;
        Status status = make_object(arguments..., &object);
        return wrap<Wrapper>(status, object);
    }
};

// Calls a C function that fills in a struct. A moved-from object gives zeros.
template <class Figures, class Get, class T> Figures figures(Get get, T *object) noexcept {
    Figures out{};
    get(object, &out, sizeof out);
    return out;
}

template <class T> constexpr void check_state() {
    static_assert(std::is_trivially_copyable_v<T>, "left-rs copies a state's bytes");
    static_assert(!std::is_const_v<T> && !std::is_volatile_v<T>, "give the state's plain type");
}

inline uint64_t nanos(Duration time) noexcept {
    return time.count() < 0 ? 0 : static_cast<uint64_t>(time.count());
}
inline uint64_t nanos(Instant time) noexcept { return nanos(time.time_since_epoch()); }
// For options, where 0 would mean that none is set.
inline uint64_t at_least_one(Duration time) noexcept { return time.count() < 1 ? 1 : nanos(time); }

// Carries an exception around the library, which nothing may unwind through.
class Carrier {
  public:
    template <class F> bool attempt(F &&f) noexcept {
#ifdef __cpp_exceptions
        try {
            return f();
        } catch (...) {
            thrown_ = std::current_exception();
            left_rs_abandon();
            return false;
        }
#else
        return f();
#endif
    }

    void rethrow() const {
        if (thrown_) std::rethrow_exception(thrown_);
    }

  private:
    std::exception_ptr thrown_;
};

// What a callback's latest run returned. It is a copy, as a reference into the state would dangle.
template <class R> struct Returned {
    template <class F, class State> void run(F &f, State &state) { value.emplace(f(state)); }
    Result<R> result(Status status) { return {status, std::move(value)}; }
    std::optional<R> value;
};
template <> struct Returned<void> {
    template <class F, class State> void run(F &f, State &state) { f(state); }
    Result<> result(Status status) { return Result<>(status); }
};
template <class F, class State> using ReturnOf = std::decay_t<std::invoke_result_t<F &, State &>>;

// The value of a body that may decline: nothing for a bool, and R for a std::optional<R>.
template <class Declinable> struct Accepted {
    static_assert(std::is_same_v<Declinable, bool>, "this body must return bool or std::optional");
    using type = void;
};
template <class R> struct Accepted<std::optional<R>> {
    using type = R;
};

template <class T, class Body, bool MayDecline> auto value_of() {
    if constexpr (MayDecline)
        return Returned<typename Accepted<ReturnOf<Body, T>>::type>();
    else
        return Returned<ReturnOf<Body, T>>();
}

// One update's lambdas, as C callbacks and their context.
template <class T, class Body, class Test, bool MayDecline> struct Section {
    Body &body;
    Test &test;
    decltype(value_of<T, Body, MayDecline>()) returned{};
    Carrier carrier{};

    static constexpr bool has_value = !std::is_same_v<decltype(returned), Returned<void>>;

    bool execute(T &state) {
        if constexpr (!MayDecline) {
            returned.run(body, state);
            return true;
        } else if constexpr (has_value) {
            auto made = body(state);
            if (made) returned.value.emplace(std::move(*made));
            return made.has_value();
        } else {
            return body(state);
        }
    }

    bool judge(const T &before, const T &after) {
        if constexpr (std::is_invocable_v<Test &, const T &, const T &>) {
            return test(before, after);
        } else {
            static_assert(has_value, "a test takes (const T &before, const T &after)");
            return test(before, after, std::as_const(*returned.value));
        }
    }

    static bool c_body(void *state, void *context) noexcept {
        auto &self = *static_cast<Section *>(context);
        return self.carrier.attempt([&] { return self.execute(*static_cast<T *>(state)); });
    }

    static void c_change(void *state, void *context) noexcept { c_body(state, context); }

    static void c_fill(const void *before, void *after, void *context) noexcept {
        static_cast<Section *>(context)->body.before = static_cast<const T *>(before);
        c_body(after, context);
    }

    static bool c_test(const void *before, const void *after, void *context) noexcept {
        auto &self = *static_cast<Section *>(context);
        return self.carrier.attempt([&] {
            return self.judge(*static_cast<const T *>(before), *static_cast<const T *>(after));
        });
    }
};

template <class R, class F, class A> A parameter_of(R (F::*)(A) const);
template <class R, class F, class A> A parameter_of(R (F::*)(A));
template <class R, class F, class B, class A> A parameter_of(R (F::*)(B, A) const);
template <class R, class F, class B, class A> A parameter_of(R (F::*)(B, A));
template <class F, class A = decltype(parameter_of(&F::operator()))>
constexpr bool takes_copy(int) {
    return !std::is_reference_v<A>;
}
// Generic lambdas and plain functions go unchecked.
template <class F> constexpr bool takes_copy(long) { return false; }

// Adapts a C function whose last parameters are a body, a test and their context.
template <class Function, class... Objects> auto calling(Function function, Objects... objects) {
    return [=](auto &section) {
        return function(objects..., section.c_body, section.c_test, &section);
    };
}

// `call` makes the C call, given the Section.
template <class T, bool MayDecline, class Body, class Test, class Call>
auto update(Body &body, Test &test, Call call) {
    static_assert(!takes_copy<Body>(0), "a body takes T &: a change to a copy would be lost");
    Section<T, Body, Test, MayDecline> section{body, test};
    Status status = call(section);
    section.carrier.rethrow();
    return section.returned.result(status);
}

// As `update`, for a body that also gets the old state.
template <class T, class Body, class Test, class Call>
auto replace(Body &body, Test &test, Call call) {
    static_assert(!takes_copy<Body>(0), "a body fills a T &: a change to a copy would be lost");
    struct Filling {
        Body &body;
        const T *before;
        auto operator()(T &after) { return body(*before, after); }
    } filling{body, nullptr};
    return update<T, false>(filling, test, call);
}

// `call` makes the C call, given a look and its context.
template <class T, class Look, class Call> auto read(Look &look, Call call) {
    struct Context {
        Look &look;
        Returned<ReturnOf<Look, const T>> returned{};
        Carrier carrier{};
    } context{look};
    auto c_look = [](const void *state, void *opaque) noexcept {
        auto &self = *static_cast<Context *>(opaque);
        self.carrier.attempt(
            [&] { return self.returned.run(self.look, *static_cast<const T *>(state)), true; });
    };
    Status status = call(+c_look, &context);
    context.carrier.rethrow();
    return context.returned.result(status);
}

struct AcceptAll {
    template <class T> bool operator()(const T &, const T &) const noexcept { return true; }
};

} // namespace detail

// Tasks and jobs

/// What a task does after a fault in a critical section.
enum class Retry : uint32_t {
    InPlace = LEFT_RS_RETRY_IN_PLACE,
    Requeue = LEFT_RS_RETRY_REQUEUE,
    Yield = LEFT_RS_RETRY_YIELD,
};

/// What a periodic task does after a job that ends past the next release.
enum class Overrun : uint32_t {
    Skip = LEFT_RS_OVERRUN_SKIP,
    CatchUp = LEFT_RS_OVERRUN_CATCH_UP,
};

/// One cycle of a task, and its fault budget. Destroying it ends the job. It must stay on the
/// thread that opened it.
class Job {
  public:
    /// How many more faults this job can absorb.
    uint32_t faults_left() const noexcept {
        uint32_t left = 0;
        left_rs_job_faults_left(object_.get(), &left);
        return left;
    }

    /// The job's release, deadline, period and latency, and the releases skipped just before it.
    Timing timing() const noexcept {
        return detail::figures<Timing>(left_rs_job_timing, object_.get());
    }

    /// When the job was due to start.
    Instant release() const noexcept { return Instant(Duration(timing().release_ns)); }

    /// In a job from `next_job`: moves the next release and all later ones, to follow another clock.
    Result<> shift_next_release(Duration shift) noexcept {
        return Result<>(left_rs_job_shift_next_release(object_.get(), shift.count()));
    }

    /// In a job from `next_job`: the next release comes `period` after this job's, and so on.
    Result<> set_period(Duration period) noexcept {
        return Result<>(left_rs_job_set_period(object_.get(), detail::nanos(period)));
    }

  private:
    friend detail::Access;
    explicit Job(const left_rs_task *task) noexcept : object_(task) {}
    detail::Owned<const left_rs_task, left_rs_job_end> object_;
};

class TaskBuilder;

/// Real-time settings for a thread that you or a host started. Destroying the task on that thread
/// detaches it.
class Task {
  public:
    static TaskBuilder builder(std::string name);

    /// Gives the calling thread the task's core and priority. The first job does this otherwise.
    Result<> attach() noexcept { return Result<>(left_rs_task_attach(object_.get())); }

    /// Returns the calling thread to how it was before it first attached.
    Result<> detach() noexcept { return Result<>(left_rs_task_detach(object_.get())); }

    /// Sleeps until the next periodic release, and opens its job.
    Result<Job> next_job() { return opened(left_rs_job_begin_next(object_.get())); }

    /// Opens a job that is released now.
    Result<Job> job() { return opened(left_rs_job_begin(object_.get())); }

    /// Opens a job that was due at `release`, so that its response time includes the wake-up.
    Result<Job> job_released_at(Instant release) {
        return opened(left_rs_job_begin_at(object_.get(), detail::nanos(release)));
    }

    /// The figures so far, from any thread.
    Report report() const noexcept {
        return detail::figures<Report>(left_rs_task_report, object_.get());
    }

    /// Starts a new window for the report's percentiles, from any thread.
    void restart_window() const noexcept { left_rs_task_restart_window(object_.get()); }

  private:
    friend detail::Access;
    explicit Task(left_rs_task *task) noexcept : object_(task) {}
    Result<Job> opened(Status status) { return detail::Access::wrap<Job>(status, object_.get()); }
    static void end(left_rs_task *task) noexcept {
        left_rs_task_detach(task); // On any other thread this changes nothing.
        left_rs_task_free(task);
    }
    detail::Owned<left_rs_task, end> object_;
};

/// A task's settings. `left_rs_task_options` describes each, and gives its default.
class TaskBuilder {
  public:
    explicit TaskBuilder(std::string name) : name_(std::move(name)) {
        left_rs_task_options_init(&options_, sizeof options_);
    }

    TaskBuilder &cpu(int32_t cpu) { return options_.cpu = cpu, *this; }
    TaskBuilder &priority(int32_t priority) { return options_.priority = priority, *this; }
    TaskBuilder &best_effort(bool on = true) { return options_.best_effort = on, *this; }
    TaskBuilder &fault_budget(uint32_t faults) { return options_.fault_budget = faults, *this; }
    TaskBuilder &retry(Retry retry) { return options_.retry = static_cast<uint32_t>(retry), *this; }
    TaskBuilder &boost(int32_t priority) { return options_.boost = priority, *this; }
    TaskBuilder &deadline(Duration time) { return set(options_.deadline_ns, time); }
    TaskBuilder &gate_limit(Duration time) { return set(options_.gate_limit_ns, time); }
    TaskBuilder &spin_limit(Duration time) { return set(options_.spin_limit_ns, time); }
    TaskBuilder &period(Duration time) { return options_.period_ns = detail::nanos(time), *this; }
    TaskBuilder &start_at(Instant time) { return set(options_.start_ns, time.time_since_epoch()); }
    TaskBuilder &overrun(Overrun to) { return options_.overrun = static_cast<uint32_t>(to), *this; }
    TaskBuilder &best_effort_if_refused() { return options_.best_effort_if_refused = 1, *this; }
    TaskBuilder &time_jobs(bool timed) { return options_.untimed_jobs = !timed, *this; }
    TaskBuilder &lender(bool on) {
        return options_.lender = on ? LEFT_RS_LENDER_ON : LEFT_RS_LENDER_OFF, *this;
    }

    /// Checks the settings and makes the task, on any thread.
    Result<Task> prepare() const {
        return detail::Access::make<Task>(left_rs_task_new, name_.c_str(), &options_);
    }

  private:
    TaskBuilder &set(uint64_t &option, Duration time) {
        return option = detail::at_least_one(time), *this;
    }

    std::string name_;
    left_rs_task_options options_;
};

inline TaskBuilder Task::builder(std::string name) { return TaskBuilder(std::move(name)); }

// Global resources

/// In a body on a global resource: whether this run can no longer commit. A long body may then
/// return at once, and will run again.
inline bool is_stale() noexcept { return left_rs_is_stale(); }

/// One task's right to update a global resource.
template <class T> class Handle {
  public:
    /// Runs `body(T &)` on a private copy, and commits the copy if `test(before, after)` accepts
    /// it. After a fault the job's budget is charged and the body runs again. The result holds what
    /// the committed run returned, which the test may take as a third parameter.
    ///
    /// With a deadline, the update gives `LEFT_RS_TIMED_OUT` if it would wait or run again after it.
    template <class Body, class Test>
    auto update(Job &job, Body &&body, Test &&test, std::optional<Instant> deadline = {}) {
        return detail::update<T, false>(body, test, tested(job, deadline));
    }

    /// As `update`, for a body that returns `bool` or a `std::optional`. False or empty declines:
    /// the result is `LEFT_RS_DECLINED`, and no fault is charged.
    template <class Body, class Test>
    auto try_update(Job &job, Body &&body, Test &&test, std::optional<Instant> deadline = {}) {
        return detail::update<T, true>(body, test, tested(job, deadline));
    }

    /// As `update`, with no test. It cannot fault, so nobody behind it executes beside it.
    template <class Body> auto update_untested(Job &job, Body &&body) {
        detail::AcceptAll none;
        return detail::update<T, false>(body, none, [&](auto &section) {
            auto *task = detail::Access::object(job);
            return left_rs_handle_update_untested(object_.get(), task, section.c_change, &section);
        });
    }

    /// As `update`, for a whole new value: nothing is copied first. `body(const T &before, T &after)`
    /// must overwrite all of `after`, which holds some old state, or one that failed its test.
    template <class Body, class Test>
    auto replace(Job &job, Body &&body, Test &&test, std::optional<Instant> deadline = {}) {
        return detail::replace<T>(body, test, [&](auto &section) {
            auto *task = detail::Access::object(job);
            if (!deadline)
                return left_rs_handle_replace(object_.get(), task, section.c_fill, section.c_test,
                                              &section);
            return left_rs_handle_replace_until(object_.get(), task, section.c_fill, section.c_test,
                                                &section, detail::nanos(*deadline));
        });
    }

    /// The counts so far, from any thread.
    Counters counters() const noexcept {
        return detail::figures<Counters>(left_rs_handle_counters, object_.get());
    }

  private:
    friend detail::Access;
    explicit Handle(left_rs_handle *handle) noexcept : object_(handle) {}

    auto tested(Job &job, std::optional<Instant> deadline) {
        auto *handle = object_.get();
        auto *task = detail::Access::object(job);
        return [=](auto &section) {
            if (!deadline) return detail::calling(left_rs_handle_update, handle, task)(section);
            return left_rs_handle_update_until(handle, task, section.c_body, section.c_test,
                                               &section, detail::nanos(*deadline));
        };
    }

    detail::Owned<left_rs_handle, left_rs_handle_free> object_;
};

/// An ordinary thread's right to update a global resource. It never delays a task, and can starve.
/// Its calls are `Handle`'s, without a job. They read the clock and may sleep.
template <class T> class Updater {
  public:
    template <class Body, class Test> auto update(Body &&body, Test &&test) {
        return detail::update<T, false>(body, test, call());
    }
    template <class Body, class Test> auto try_update(Body &&body, Test &&test) {
        return detail::update<T, true>(body, test, call());
    }
    template <class Body> auto update_untested(Body &&body) {
        return update(body, detail::AcceptAll());
    }
    template <class Body, class Test> auto replace(Body &&body, Test &&test) {
        return detail::replace<T>(body, test, [&](auto &section) {
            return left_rs_updater_replace(object_.get(), section.c_fill, section.c_test, &section);
        });
    }

    /// The counts so far, between updates.
    Counters counters() const noexcept {
        return detail::figures<Counters>(left_rs_updater_counters, object_.get());
    }

  private:
    friend detail::Access;
    explicit Updater(left_rs_updater *updater) noexcept : object_(updater) {}

    auto call() { return detail::calling(left_rs_updater_update, object_.get()); }

    detail::Owned<left_rs_updater, left_rs_updater_free> object_;
};

/// One thread's right to read a global resource. A read needs no job and waits for nobody.
template <class T> class Reader {
  public:
    /// Runs `look(const T &)` once, on the latest committed state, and gives what it returns.
    /// `commit`, unless null, gets the number of commits that led to that state.
    template <class Look> auto read(Look &&look, uint64_t *commit = nullptr) {
        return detail::read<T>(look, [&](left_rs_look c_look, void *context) {
            return left_rs_reader_read(object_.get(), c_look, context, commit);
        });
    }

    /// Copies the latest committed state to `out`.
    Result<> copy(T &out, uint64_t *commit = nullptr) noexcept {
        return Result<>(left_rs_reader_copy(object_.get(), std::addressof(out), sizeof(T), commit));
    }

  private:
    friend detail::Access;
    explicit Reader(left_rs_reader *reader) noexcept : object_(reader) {}
    detail::Owned<left_rs_reader, left_rs_reader_free> object_;
};

template <class T> class GlobalResourceBuilder;
template <class T> class SharedBuilder;

/// State that tasks on several cores update. Its handles, updaters and readers keep it alive.
template <class T> class GlobalResource {
  public:
    /// A resource with the default settings.
    static Result<GlobalResource> create(const T &initial) { return builder().build(initial); }
    static GlobalResourceBuilder<T> builder() { return {}; }
    /// Begins a resource that processes share by name. Its state must hold no pointer.
    static SharedBuilder<T> shared(std::string name) { return SharedBuilder<T>(std::move(name)); }

    Result<Handle<T>> handle() const {
        return detail::Access::make<Handle<T>>(left_rs_handle_new, object_.get());
    }

    Result<Reader<T>> reader() const {
        return detail::Access::make<Reader<T>>(left_rs_reader_new, object_.get());
    }

    /// Each of its updates absorbs `fault_budget` faults, and gives up after `timeout`.
    Result<Updater<T>> updater(Duration timeout, uint32_t fault_budget = 0) const {
        return detail::Access::make<Updater<T>>(left_rs_updater_new, object_.get(),
                                                detail::nanos(timeout), fault_budget);
    }

  private:
    friend detail::Access;
    explicit GlobalResource(left_rs_global *global) noexcept : object_(global) {
        detail::check_state<T>();
    }
    detail::Owned<left_rs_global, left_rs_global_free> object_;
};

/// A global resource's settings. `left_rs_global_options` describes each, and gives its default.
template <class T> class GlobalResourceBuilder {
  public:
    GlobalResourceBuilder() noexcept { left_rs_global_options_init(&options_, sizeof options_); }

    GlobalResourceBuilder &overrun_limit(Duration time) {
        return options_.overrun_limit_ns = detail::at_least_one(time), *this;
    }
    GlobalResourceBuilder &rejoin_limit(uint32_t times) {
        return options_.rejoin_limit = times, *this;
    }

    Result<GlobalResource<T>> build(const T &initial) const {
        return detail::Access::make<GlobalResource<T>>(left_rs_global_new, std::addressof(initial),
                                                       sizeof(T), alignof(T), &options_);
    }

  private:
    left_rs_global_options options_;
};

/// A shared resource's settings. `left_rs_shared_options` describes each, and gives its default.
template <class T> class SharedBuilder {
  public:
    explicit SharedBuilder(std::string name) : name_(std::move(name)) {
        left_rs_shared_options_init(&options_, sizeof options_);
    }

    SharedBuilder &overrun_limit(Duration time) {
        return options_.overrun_limit_ns = detail::nanos(time), *this;
    }
    SharedBuilder &rejoin_limit(uint32_t times) { return options_.rejoin_limit = times, *this; }
    SharedBuilder &writers(uint32_t room) { return options_.writers = room, *this; }
    SharedBuilder &readers(uint32_t room) { return options_.readers = room, *this; }
    SharedBuilder &mode(uint32_t permissions) { return options_.mode = permissions, *this; }
    SharedBuilder &format_version(uint32_t number) { return options_.format_version = number, *this; }
    SharedBuilder &schema(std::string tag) { return schema_ = std::move(tag), *this; }
    SharedBuilder &allow_other_owner(bool allow = true) {
        return options_.allow_other_owner = allow, *this;
    }

    /// Opens the resource, and creates it with the state `initial` if there is none.
    Result<GlobalResource<T>> open_or_create(const T &initial) const {
        return opened(left_rs_shared_open_or_create, std::addressof(initial));
    }

    /// Opens the resource, or gives `LEFT_RS_NO_SUCH_RESOURCE`.
    Result<GlobalResource<T>> open() const { return opened(left_rs_shared_open); }

  private:
    template <class Open, class... Initial> auto opened(Open c_open, Initial... initial) const {
        left_rs_shared_options options = options_;
        options.schema = schema_.c_str();
        return detail::Access::make<GlobalResource<T>>(c_open, name_.c_str(), initial..., sizeof(T),
                                                       alignof(T), &options);
    }

    std::string name_, schema_;
    left_rs_shared_options options_;
};

/// Removes a shared resource's name. Those who have the resource open keep it.
inline Result<> remove_shared(const std::string &name) noexcept {
    return Result<>(left_rs_shared_remove(name.c_str()));
}

// State of one core, and of one task

/// State that the tasks of one core share, under the priority ceiling protocol. They all use the
/// same object. `update` and `try_update` are as `Handle`'s.
template <class T> class LocalResource {
  public:
    /// `ceiling` is the priority of the most urgent task that will use it.
    static Result<LocalResource> create(const T &initial, int32_t cpu, int32_t ceiling) {
        return detail::Access::make<LocalResource>(left_rs_local_new, std::addressof(initial),
                                                   sizeof(T), alignof(T), cpu, ceiling);
    }

    template <class Body, class Test> auto update(Job &job, Body &&body, Test &&test) const {
        return detail::update<T, false>(body, test, in(job));
    }
    template <class Body, class Test> auto try_update(Job &job, Body &&body, Test &&test) const {
        return detail::update<T, true>(body, test, in(job));
    }

    /// Runs `look(const T &)` under the resource's lock, and gives what it returns.
    template <class Look> auto read(Job &job, Look &&look) const {
        return detail::read<T>(look, [&](left_rs_look c_look, void *context) {
            return left_rs_local_read(object_.get(), detail::Access::object(job), c_look, context);
        });
    }

    /// Copies the state to `out`, with no job. It blocks the tasks outside the analysis: use it
    /// before they start and after they stop.
    Result<> inspect(T &out) const noexcept {
        return Result<>(left_rs_local_inspect(object_.get(), std::addressof(out), sizeof(T)));
    }

  private:
    friend detail::Access;
    explicit LocalResource(left_rs_local *local) noexcept : object_(local) {
        detail::check_state<T>();
    }

    auto in(Job &job) const {
        return detail::calling(left_rs_local_update, object_.get(), detail::Access::object(job));
    }

    detail::Owned<left_rs_local, left_rs_local_free> object_;
};

/// A task's own state, changed in sections that are rolled back if they fail their test. `run` and
/// `try_run` are as `Handle`'s `update` and `try_update`, but never wait and can be preempted.
template <class T> class Checkpointed {
  public:
    static Result<Checkpointed> create(const T &initial) {
        return detail::Access::make<Checkpointed>(left_rs_checkpoint_new, std::addressof(initial),
                                                  sizeof(T), alignof(T));
    }

    template <class Body, class Test> auto run(Job &job, Body &&body, Test &&test) {
        return detail::update<T, false>(body, test, in(job));
    }
    template <class Body, class Test> auto try_run(Job &job, Body &&body, Test &&test) {
        return detail::update<T, true>(body, test, in(job));
    }

    /// Copies the last accepted state to `out`.
    Result<> copy(T &out) const noexcept {
        return Result<>(left_rs_checkpoint_copy(object_.get(), std::addressof(out), sizeof(T)));
    }

  private:
    friend detail::Access;
    explicit Checkpointed(left_rs_checkpoint *checkpoint) noexcept : object_(checkpoint) {
        detail::check_state<T>();
    }

    auto in(Job &job) {
        return detail::calling(left_rs_checkpoint_run, object_.get(), detail::Access::object(job));
    }

    detail::Owned<left_rs_checkpoint, left_rs_checkpoint_free> object_;
};

// The machine

/// Locks all of the process's memory into RAM. Call it once, before starting threads.
inline Result<> lock_memory() noexcept { return Result<>(left_rs_lock_memory()); }

/// Holds the limit of `limit_cpu_latency` until it is destroyed.
class CpuLatencyGuard {
    friend detail::Access;
    explicit CpuLatencyGuard(left_rs_cpu_latency *limit) noexcept : object_(limit) {}
    detail::Owned<left_rs_cpu_latency, left_rs_cpu_latency_free> object_;
};

/// Keeps every CPU out of the idle states that take longer than `limit` to wake from.
inline Result<CpuLatencyGuard> limit_cpu_latency(Duration limit) {
    return detail::Access::make<CpuLatencyGuard>(left_rs_cpu_latency_new, detail::nanos(limit));
}

/// Whether a task could have this priority. If not, the message names the cure.
inline Result<> check_priority(int32_t priority) noexcept {
    return Result<>(left_rs_check_priority(priority));
}

/// The cores that a task can be pinned to, isolated ones included.
inline std::vector<int32_t> usable_cpus() {
    std::vector<int32_t> cpus;
    size_t count = 1;
    while (count > cpus.size()) {
        cpus.resize(count);
        if (left_rs_usable_cpus(cpus.data(), cpus.size(), &count) != LEFT_RS_OK) return {};
    }
    cpus.resize(count);
    return cpus;
}

} // namespace left_rs

#endif // LEFT_RS_HPP
