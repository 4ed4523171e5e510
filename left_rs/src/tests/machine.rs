//! The preflight checks and the diagnosis of a refusal, on made-up /proc and /sys trees.

use std::time::Duration;

use crate::SetupError;
use crate::os::idle;
use crate::os::preflight::{Check, Status, checks_of};
use crate::os::refusal::{cpu_error, priority_error as refusal};
use crate::os::system::System;

fn machine(files: &[(&str, &str)]) -> (tempfile::TempDir, System) {
    let folder = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = folder.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let root = folder.path().into();
    (folder, System { root })
}

fn check(name: &str, files: &[(&str, &str)]) -> Check {
    checks_of(&machine(files).1)
        .into_iter()
        .find(|check| check.name == name)
        .unwrap()
}

const RUNTIME: &str = "proc/sys/kernel/sched_rt_runtime_us";
const PERIOD: (&str, &str) = ("proc/sys/kernel/sched_rt_period_us", "1000000\n");
const ROOT: (&str, &str) = ("proc/self/status", "Name:\tx\nCapEff:\t000001ffffffffff\n");
const CGROUP: (&str, &str) = (
    "proc/self/cgroup",
    "4:memory:/a\n3:cpu,cpuacct:/docker/1\n0::/\n",
);
const BUDGET: &str = "sys/fs/cgroup/cpu,cpuacct/docker/1/cpu.rt_runtime_us";

#[test]
fn a_mainline_real_time_kernel_is_known_by_its_version() {
    let version = |text| check("preempt-rt", &[("proc/sys/kernel/version", text)]).status;
    assert_eq!(version("#1 SMP PREEMPT_RT Debian 6.12.9-1"), Status::Ok);
    assert_eq!(version("#1 SMP PREEMPT_DYNAMIC"), Status::Warn);
    assert_eq!(
        check("preempt-rt", &[("sys/kernel/realtime", "1\n")]).status,
        Status::Ok
    );
}

#[test]
fn throttling_is_warned_of_beforehand() {
    let warning = check("throttling", &[(RUNTIME, "950000\n"), PERIOD]);
    assert_eq!(warning.status, Status::Warn);
    assert!(
        warning.detail.contains("50 ms in every 1000 ms"),
        "{warning:?}"
    );
    assert_eq!(
        check("throttling", &[(RUNTIME, "-1\n"), PERIOD]).status,
        Status::Ok
    );
    let period = (
        "sys/fs/cgroup/cpu,cpuacct/docker/1/cpu.rt_period_us",
        "1000000",
    );
    let tighter = check(
        "throttling",
        &[
            (RUNTIME, "950000"),
            PERIOD,
            CGROUP,
            (BUDGET, "200000"),
            period,
        ],
    );
    assert!(tighter.detail.contains("800 ms"), "{tighter:?}");
}

#[test]
fn root_in_a_cgroup_without_a_budget_is_told_which() {
    let files = [ROOT, CGROUP, (BUDGET, "0\n")];
    let error = refusal(&machine(&files).1, 80, 0);
    assert!(matches!(error, SetupError::NoCgroupBudget { .. }) && error.is_privilege());
    assert!(
        error.to_string().contains("/docker/1") && error.to_string().contains("cpu.rt_runtime_us")
    );
    assert_eq!(check("cgroup-budget", &files).status, Status::Fail);
    let second_version = machine(&[ROOT, ("proc/self/cgroup", "0::/system.slice/a.service\n")]);
    assert!(
        refusal(&second_version.1, 80, 0)
            .to_string()
            .contains("a.service")
    );
}

#[test]
fn the_cgroup_is_not_blamed_for_a_missing_right() {
    let in_namespace = [
        ROOT,
        CGROUP,
        (BUDGET, "0"),
        ("proc/self/uid_map", "0 1000 1\n"),
    ];
    for files in [&[CGROUP, (BUDGET, "0")][..], &in_namespace] {
        let error = refusal(&machine(files).1, 80, 50);
        assert!(matches!(
            error,
            SetupError::NotPermitted {
                priority: 80,
                limit: 50,
                ..
            }
        ));
    }
}

#[test]
fn an_error_names_only_causes_that_fit() {
    let advice = |files: &[(&str, &str)]| refusal(&machine(files).1, 80, 0).to_string();
    let second_version = ("proc/self/cgroup", "0::/\n");
    let in_container = advice(&[
        ROOT,
        second_version,
        ("sys/fs/cgroup/cgroup.type", "domain"),
    ]);
    assert!(
        in_container.contains("CONFIG_RT_GROUP_SCHED"),
        "{in_container}"
    );
    let on_host = advice(&[ROOT, second_version]);
    assert!(!on_host.contains("cgroup"), "{on_host}");
    for text in [in_container, on_host] {
        assert!(
            text.contains("cannot tell") && !text.contains("CAP_SYS_NICE"),
            "{text}"
        );
    }
    let in_namespace = advice(&[ROOT, ("proc/self/uid_map", "0 1000 1\n")]);
    assert!(in_namespace.contains("user namespace") && !in_namespace.contains("CAP_SYS_NICE"));

    let (_folder, system) = machine(&[
        ("sys/devices/system/cpu/present", "0-3\n"),
        ("sys/devices/system/cpu/online", "0-2\n"),
    ]);
    for (cpu, cause) in [
        (2, "is outside"),
        (3, "is offline:"),
        (4, "does not exist:"),
    ] {
        let text = cpu_error(&system, cpu, vec![0]).to_string();
        assert!(text.starts_with(&format!("CPU {cpu} {cause}")), "{text}");
    }
}

#[test]
fn the_fair_server_throttles_whatever_the_run_time_is() {
    let on = |release, more: &[(&str, &str)]| {
        let files = [
            (RUNTIME, "-1"),
            PERIOD,
            ("proc/sys/kernel/osrelease", release),
        ];
        check("throttling", &[&files, more].concat())
    };
    assert_eq!(on("6.11.9-rt7", &[]).status, Status::Ok);
    let assumed = on("6.12.43+deb13-rt-amd64", &[]);
    assert!(
        assumed.detail.contains("50 ms in every 1000 ms"),
        "{assumed:?}"
    );
    assert!(assumed.detail.contains("cannot tell") && !assumed.fix.contains("sched_rt_runtime_us"));

    let paths = crate::preflight::usable_cpus().into_iter().flat_map(|cpu| {
        let path = |file| format!("sys/kernel/debug/sched/fair_server/cpu{cpu}/{file}");
        [(path("runtime"), "0"), (path("period"), "1000000000")]
    });
    let paths: Vec<_> = paths.collect();
    let off: Vec<_> = paths.iter().map(|(path, text)| (&**path, *text)).collect();
    assert_eq!(on("7.0.1", &off).status, Status::Ok);
}

#[test]
fn a_deep_idle_state_is_warned_of_until_it_is_disabled_or_a_guard_is_held() {
    let cpu = crate::preflight::usable_cpus()[0];
    let [shallow, deep, disabled] = ["0/latency", "1/latency", "1/disable"]
        .map(|file| format!("sys/devices/system/cpu/cpu{cpu}/cpuidle/state{file}"));
    let states = [
        (&*shallow, "2"),
        (&deep, "133"),
        ("dev/cpu_dma_latency", ""),
    ];
    assert!(check("idle-states", &states).detail.contains("133 µs"));
    let without = [&states[..], &[(&disabled, "1")]].concat();
    assert_eq!(check("idle-states", &without).status, Status::Ok);

    let (folder, system) = machine(&states);
    let device = folder.path().join("dev/cpu_dma_latency");
    let _guard = idle::request(&device, Duration::from_nanos(132_999)).unwrap();
    assert_eq!(std::fs::read(&device).unwrap(), 132_i32.to_ne_bytes());
    assert_eq!(system.idle_exit_latency(cpu), Some(2));
    let absent = idle::request(&folder.path().join("none"), Duration::ZERO);
    assert!(absent.unwrap_err().to_string().contains("container"));
}

#[test]
fn cpu_facts_are_read() {
    let cpu = format!(
        "sys/devices/system/cpu/cpu{}",
        crate::preflight::usable_cpus()[0]
    );
    let (siblings, governor) = (
        format!("{cpu}/topology/thread_siblings_list"),
        format!("{cpu}/cpufreq/scaling_governor"),
    );
    for (name, path, good, bad) in [
        ("smt", &*siblings, "0\n", "0,4\n"),
        ("governor", &governor, "performance\n", "powersave\n"),
        (
            "isolated-cpus",
            "sys/devices/system/cpu/isolated",
            "2-3,6\n",
            "\n",
        ),
        (
            "virtual-machine",
            "proc/cpuinfo",
            "flags\t: fpu sse\n",
            "flags\t: fpu hypervisor\n",
        ),
    ] {
        assert_eq!(check(name, &[(path, good)]).status, Status::Ok, "{name}");
        let warning = check(name, &[(path, bad)]);
        assert!(
            warning.status == Status::Warn && !warning.detail.contains("unknown"),
            "{warning:?}"
        );
    }
}

#[test]
fn missing_and_odd_files_are_unknown() {
    let odd = [
        (RUNTIME, "lots"),
        ("proc/self/cgroup", "\u{0}\n::\u{1}"),
        ("sys/devices/system/cpu/isolated", "0-99999999999"),
        ("proc/cpuinfo", ""),
    ];
    for name in [
        "preempt-rt",
        "throttling",
        "isolated-cpus",
        "smt",
        "governor",
        "virtual-machine",
        "idle-states",
    ] {
        for files in [&[][..], &odd] {
            let check = check(name, files);
            assert!(
                check.detail.starts_with("unknown") && check.status == Status::Warn,
                "{check:?}"
            );
        }
    }
}
