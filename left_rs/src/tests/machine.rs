//! The preflight checks and the diagnosis of a refusal, on made-up /proc and /sys trees.

use crate::SetupError;
use crate::os::preflight::{Check, Status, checks_of};
use crate::os::sched::refusal;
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
                limit: 50
            }
        ));
    }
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
