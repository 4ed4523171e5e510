//! What an access must not do: allocate, free, call the kernel or read the clock.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use left_rs::{
    Checkpointed, GlobalResource, Handle, Job, LocalResource, Reader, Retry, Task, TaskBuilder,
};

use crate::{child, support};

thread_local! {
    static HEAP_CALLS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it only counts, and passes every call on.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_CALLS.set(HEAP_CALLS.get() + 1);
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

pub fn heap_calls(work: impl FnOnce()) -> u64 {
    let before = HEAP_CALLS.get();
    work();
    HEAP_CALLS.get() - before
}

type State = [u64; 8];

/// One of each kind of section, made beforehand.
struct Sections {
    plain: Handle<State>,
    limited: Handle<State>,
    reader: Reader<State>,
    shared: (Handle<State>, Reader<State>),
    local: LocalResource<State>,
    own: Checkpointed<State>,
}

impl Sections {
    fn new(cpu: usize) -> Self {
        let limited = GlobalResource::builder([0; 8])
            .overrun_limit(Duration::from_micros(1))
            .build();
        let name = support::Name::new(&format!("hot.{}", crate::thread::id()));
        let shared = GlobalResource::shared(&name.0)
            .open_or_create([0; 8])
            .unwrap();
        // The resources go here, so these handles hold the last references.
        Self {
            plain: GlobalResource::new([0; 8]).handle().unwrap(),
            limited: limited.handle().unwrap(),
            reader: limited.reader().unwrap(),
            shared: (shared.handle().unwrap(), shared.reader().unwrap()),
            local: LocalResource::builder([0; 8])
                .cpu(cpu)
                .ceiling(50)
                .build()
                .unwrap(),
            own: Checkpointed::new([0; 8]),
        }
    }

    /// Four faults, and every form of update and read.
    fn run(&mut self, job: &mut Job<'_>) {
        let add = |state: &mut State| state[0] += 1;
        let mut tests = 0;
        let mut every_other = |_: &State, _: &State, _: &()| {
            tests += 1;
            tests % 2 == 0
        };
        self.plain.update(job, add, &mut every_other).unwrap();
        self.limited.update(job, add, &mut every_other).unwrap();
        self.local.update(job, add, &mut every_other).unwrap();
        self.own.run(job, add, &mut every_other).unwrap();
        self.plain.update_twice(job, &mut [0; 8], add).unwrap();
        self.plain
            .try_update(job, |_, run| Err::<(), _>(run.is_stale()), |_, _, _| true)
            .unwrap()
            .unwrap_err();
        self.plain.update(job, add, |_, _, _| false).unwrap_err();
        // Updates under a read make the writer trade its spare.
        let seen = self.reader.read(|state| {
            (0..3).for_each(|_| self.limited.update_untested(job, add).unwrap());
            state[0]
        });
        let (handle, reader) = &mut self.shared;
        reader.read(|_| (0..3).for_each(|_| handle.update_untested(job, add).unwrap()));
        assert_eq!(reader.read(|state| state[0]), 3);
        assert_eq!((seen, self.local.read(job, |state| state[0])), (1, Ok(1)));
    }
}

fn task(cpu: usize, real_time: bool) -> TaskBuilder {
    Task::builder("hot")
        .cpu(cpu)
        .priority(10)
        .fault_budget(4)
        .best_effort(!real_time)
}

fn allocates_nothing(cpu: usize, real_time: bool) {
    for retry in [Retry::InPlace, Retry::Requeue, Retry::Yield] {
        let (mut sections, mut task) = (
            Sections::new(cpu),
            task(cpu, real_time).retry(retry).prepare().unwrap(),
        );
        let cycle = move || heap_calls(|| sections.run(&mut task.job().unwrap()));
        assert_eq!(std::thread::spawn(cycle).join().unwrap(), 0);
    }
}

#[test]
fn attaching_accessing_and_reading_allocate_nothing() {
    allocates_nothing(0, false);
}

#[test]
fn a_real_time_task_allocates_nothing_either() {
    let Some(cores) = support::real_time(1) else {
        return;
    };
    allocates_nothing(cores.cpus[0], true);
}

#[test]
fn contention_and_eviction_allocate_nothing() {
    let _cores = support::exclusive();
    let resource = GlobalResource::builder(0_u64)
        .overrun_limit(Duration::from_micros(200))
        .rejoin_limit(u32::MAX)
        .build();
    let mut reader = resource.reader().unwrap();
    let inside = &std::sync::Barrier::new(4);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            let (mut handle, mut task) = (resource.handle().unwrap(), crate::adopted(1));
            scope.spawn(move || {
                inside.wait();
                let update = || {
                    handle
                        .update(&mut task.job().unwrap(), |n| *n += 1, |_, _, _| true)
                        .unwrap()
                };
                assert_eq!(heap_calls(update), 0);
            });
        }
        let (mut handle, mut task) = (resource.handle().unwrap(), crate::adopted(1));
        let mut first = true;
        let stall = |_: &mut u64| {
            if std::mem::take(&mut first) {
                inside.wait();
                while reader.read(|n| *n) < 3 {
                    std::thread::sleep(Duration::from_micros(100));
                }
            }
        };
        assert_eq!(
            heap_calls(|| handle
                .update_untested(&mut task.job().unwrap(), stall)
                .unwrap()),
            0
        );
        assert!(handle.counters().evictions >= 1);
    });
}

#[derive(Clone)]
struct Path {
    points: Vec<u32>,
}

#[test]
fn a_derived_clone_allocates_and_a_copy_function_cures_it() {
    let factory = || {
        Box::new(Path {
            points: Vec::with_capacity(100),
        })
    };
    let derived = GlobalResource::from_factory(factory).build();
    let cured = GlobalResource::from_factory(factory)
        .copy_with(|to, from| to.points.clone_from(&from.points))
        .build();
    let calls = [derived, cured].map(|resource| {
        let (mut handle, mut task) = (resource.handle().unwrap(), crate::adopted(0));
        let mut job = task.job().unwrap();
        heap_calls(|| {
            (0..100).for_each(|n| {
                handle
                    .update_untested(&mut job, |path| path.points.push(n))
                    .unwrap()
            })
        })
    });
    assert!(calls[0] >= 100 && calls[1] == 0, "{calls:?}");
}

#[test]
fn firing_a_trigger_allocates_nothing() {
    let task = Task::builder("sporadic").best_effort(true);
    let (task, trigger) = task
        .spawn_sporadic(Duration::from_nanos(1), (), |(), _| Ok(left_rs::Flow::Stop))
        .unwrap();
    assert_eq!(heap_calls(|| assert!(trigger.fire())), 0);
    assert_eq!(task.join().report.jobs, 1);
}

const SURVIVED: i32 = 42;

/// From here on, any system call of this thread but `exit_group` kills the process. On x86 so does
/// a read of the time-stamp counter, which is how the clock is read without a system call.
fn forbid_kernel_and_clock() {
    let statement = |code: u32, k: u32, jt: u8| libc::sock_filter {
        code: code as u16,
        jt,
        jf: 0,
        k,
    };
    let mut filter = [
        statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        statement(
            libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K,
            libc::SYS_exit_group as u32,
            1,
        ),
        statement(
            libc::BPF_RET | libc::BPF_K,
            libc::SECCOMP_RET_KILL_PROCESS,
            0,
        ),
        statement(libc::BPF_RET | libc::BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    // SAFETY: these only restrict the calling thread, and `program` outlives the call.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_DUMPABLE, 0, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        if cfg!(target_arch = "x86_64") {
            assert_eq!(
                libc::prctl(libc::PR_SET_TSC, libc::PR_TSC_SIGSEGV, 0, 0, 0),
                0
            );
        }
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program),
            0
        );
    }
}

fn sections_in_a_sandbox(case: &str) -> ! {
    let cpu = left_rs::preflight::usable_cpus()[0];
    let (mut sections, mut task) = (
        Sections::new(cpu),
        task(cpu, case == "real-time")
            .time_jobs(false)
            .prepare()
            .unwrap(),
    );
    task.attach().unwrap();
    forbid_kernel_and_clock();
    sections.run(&mut task.job().unwrap());
    match case {
        "system call" => std::thread::yield_now(),
        "clock" => _ = std::hint::black_box(std::time::Instant::now()),
        _ => {}
    }
    // SAFETY: it ends the process.
    unsafe { libc::_exit(SURVIVED) }
}

#[test]
fn in_a_process_uncontended_sections_make_no_system_call_and_read_no_clock() {
    if let Some(case) = child::case() {
        sections_in_a_sandbox(&case);
    }
    assert_eq!(child::run("best-effort").status.code(), Some(SURVIVED));
    assert_eq!(
        child::run("system call").status.signal(),
        Some(libc::SIGSYS),
        "the trap works"
    );
    if cfg!(target_arch = "x86_64") {
        assert!(
            child::run("clock").status.signal().is_some(),
            "the trap works"
        );
    }
    let Some(_cores) = support::real_time(1) else {
        return;
    };
    assert_eq!(child::run("real-time").status.code(), Some(SURVIVED));
}
