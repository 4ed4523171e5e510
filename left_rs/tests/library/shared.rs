//! Resources between processes: names, files, errors and living processes.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::sync::Barrier;
use std::time::Duration;

use left_rs::{
    GlobalResource, SetupError, SharedBuilder, inspect_shared, list_shared, remove_shared,
};

use crate::support::{self, Name};
use crate::{child, thread};

type State = [u64; 2];

impl Name {
    fn path(&self) -> String {
        format!("/dev/shm/left-rs.{}", self.0)
    }

    fn builder(&self) -> SharedBuilder<State> {
        GlobalResource::shared(&self.0)
    }
}

fn add(resource: &GlobalResource<State>) {
    let (mut handle, mut task) = (resource.handle().unwrap(), crate::adopted(0));
    handle
        .update_untested(&mut task.job().unwrap(), |state| state[0] += 1)
        .unwrap();
}

fn read(resource: &GlobalResource<State>) -> (State, u64) {
    resource
        .reader()
        .unwrap()
        .read_numbered(|state, number| (*state, number))
}

#[track_caller]
fn assert_says<T>(result: Result<T, SetupError>, words: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(words), "{message}");
}

#[test]
fn the_state_and_the_creators_settings_stay_until_the_name_is_removed() {
    let name = Name::new("warm");
    assert_says(name.builder().open(), "there is no shared resource");
    add(&name.builder().open_or_create([10, 20]).unwrap());
    let other = name
        .builder()
        .writers(1)
        .overrun_limit(Duration::from_secs(1));
    let resource = other.open_or_create([0, 0]).unwrap();
    assert_eq!(read(&resource), ([11, 20], 1));
    let info = inspect_shared(&name.0).unwrap();
    assert_eq!(
        (
            info.overrun_limit,
            info.max_writers,
            info.max_readers,
            info.mode,
            info.free_buffers
        ),
        (Duration::from_millis(10), 16, 16, 0o600, 32)
    );
    assert!(list_shared().unwrap().contains(&name.0));

    remove_shared(&name.0).unwrap();
    assert_says(remove_shared(&name.0), "there is no shared resource");
    let successor = name.builder().writers(1).open_or_create([0, 0]).unwrap();
    let _only_slot = successor.handle().unwrap();
    add(&resource);
    assert_eq!(
        [read(&resource), read(&successor)],
        [([12, 20], 2), ([0, 0], 0)]
    );
}

#[test]
fn of_several_that_create_it_at_once_one_wins() {
    for _ in 0..10 {
        let (name, start) = (&Name::new("race"), &Barrier::new(4));
        let create = |who| {
            start.wait();
            let resource = name.builder().open_or_create([0, who]).unwrap();
            resource
                .updater(Duration::MAX)
                .unwrap()
                .update_untested(|state| {
                    state[0] += 1;
                    state[1]
                })
        };
        let winners = std::thread::scope(|scope| {
            [1, 2, 3, 4]
                .map(|who| scope.spawn(move || create(who)))
                .map(|t| t.join().unwrap().unwrap())
        });
        assert_eq!(winners, [winners[0]; 4]);
        assert_eq!(read(&name.builder().open().unwrap()), ([4, winners[0]], 4));
    }
}

#[test]
fn slots_are_counted_over_everyone_who_has_it_open() {
    let name = Name::new("slots");
    let [one, two] = [(); 2].map(|()| {
        name.builder()
            .writers(2)
            .readers(1)
            .open_or_create([0; 2])
            .unwrap()
    });
    let taken = (
        one.handle().unwrap(),
        two.updater(Duration::MAX).unwrap(),
        one.reader().unwrap(),
    );
    assert_says(one.handle(), "already has 2 handles and updaters");
    assert_says(two.reader(), "already has 1 readers");
    drop(taken);
    assert_eq!(inspect_shared(&name.0).unwrap().writers, []);
    add(&two);
    assert_eq!(read(&two), ([1, 0], 1));
}

#[test]
fn an_error_says_what_differs_and_the_file_is_left_alone() {
    let name = Name::new("differs");
    drop(
        name.builder()
            .schema("Pose v1")
            .open_or_create([1, 2])
            .unwrap(),
    );
    let good = fs::read(name.path()).unwrap();
    let tagged = |tag| name.builder().schema(tag).open_or_create([0; 2]);
    assert_says(
        tagged("Pose v2"),
        r#"schema tag is "Pose v1", not "Pose v2""#,
    );
    assert_says(
        GlobalResource::shared(&name.0).open_or_create([0_u64; 3]),
        "size is 16 bytes, not 24",
    );
    assert_says(
        GlobalResource::shared(&name.0).open_or_create([0_u32; 4]),
        "alignment is 8 bytes, not 4",
    );
    assert_eq!(fs::read(name.path()).unwrap(), good);

    let with =
        |at: usize, value: u32| [&good[..at], &value.to_ne_bytes(), &good[at + 4..]].concat();
    for (bytes, words) in [
        (with(8, 3), "format version 3"),
        (with(176, 1 << 9), "feature of a later release"),
        (with(40, 9999), "header is corrupt"),
        (with(20, u32::MAX), "header is corrupt"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        (good[..20].to_vec(), "truncated"),
        ([&good[..], b"more"].concat(), "should have"),
        (b"somebody else's file".to_vec(), "not made by left-rs"),
        (Vec::new(), "not made by left-rs"),
    ] {
        fs::write(name.path(), &bytes).unwrap();
        assert_says(tagged("Pose v1"), words);
        assert_says(inspect_shared(&name.0), words);
        assert_eq!(fs::read(name.path()).unwrap(), bytes);
    }
}

#[test]
fn a_name_is_no_path_and_a_link_is_not_followed() {
    for bad in [
        "",
        ".",
        "..",
        "../x",
        "a/b",
        "/a",
        "a\0b",
        "a\x1b[2J",
        &"x".repeat(201),
    ] {
        assert_says(GlobalResource::shared(bad).open_or_create(0_u8), "no path");
        assert_says(remove_shared(bad), "no path");
    }
    let (real, link) = (Name::new("real"), Name::new("link"));
    symlink(real.path(), link.path()).unwrap();
    assert_says(link.builder().open_or_create([0; 2]), "it is a link");
    drop(real.builder().open_or_create([0; 2]).unwrap());
    assert_says(link.builder().open(), "it is a link");
}

#[test]
fn impossible_settings_are_refused_before_anything_is_made() {
    let name = Name::new("settings");
    for (builder, words) in [
        (name.builder().writers(0), "writers 0"),
        (name.builder().writers(257), "writers 257"),
        (name.builder().readers(257), "readers 257"),
        (
            name.builder().overrun_limit(Duration::ZERO),
            "overrun limit",
        ),
        (name.builder().schema("x".repeat(129)), "at most 128 bytes"),
        (name.builder().mode(660), "mode 0o1224"),
    ] {
        assert_says(builder.open_or_create([0; 2]), words);
    }
    assert!(!fs::exists(name.path()).unwrap());
}

/// Only root can make another user's file, or mount one.
fn is_root() -> bool {
    // SAFETY: it takes nothing.
    unsafe { libc::geteuid() == 0 }
}

#[test]
fn in_a_process_another_user_is_kept_out_unless_both_sides_agree() {
    child::isolated(|| {
        let (closed, open) = (Name::new("closed"), Name::new("open"));
        drop(closed.builder().open_or_create([0; 2]).unwrap());
        drop(open.builder().mode(0o666).open_or_create([7; 2]).unwrap());
        let mode = |name: &Name| fs::metadata(name.path()).unwrap().permissions().mode() & 0o777;
        assert_eq!([mode(&closed), mode(&open)], [0o600, 0o666]);
        if !is_root() {
            return;
        }
        for name in [&closed, &open] {
            chown(name.path(), Some(1234), None).unwrap();
        }
        assert_says(
            closed.builder().open_or_create([0; 2]),
            "belongs to user 1234",
        );
        // SAFETY: it takes no pointer. Root comes back below, to remove the files.
        assert_eq!(unsafe { libc::seteuid(65534) }, 0);
        assert_says(
            closed.builder().allow_other_owner(true).open(),
            "belongs to user 1234",
        );
        assert_says(open.builder().open(), "belongs to user 1234");
        assert_eq!(
            read(&open.builder().allow_other_owner(true).open().unwrap()),
            ([7; 2], 0)
        );
        // SAFETY: as above.
        assert_eq!(unsafe { libc::seteuid(0) }, 0);
    });
}

#[test]
fn in_a_process_a_full_file_system_is_an_error_at_creation() {
    child::isolated(|| {
        thread::on_a_thread(|| {
            let name = Name::new("full");
            // SAFETY: the strings outlive the calls, and the mounts are seen by this thread alone.
            let mounted = unsafe {
                let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
                let (tmpfs, size) = (c"tmpfs".as_ptr(), c"size=64k".as_ptr().cast());
                libc::unshare(libc::CLONE_NEWNS) == 0
                    && libc::mount(none, c"/".as_ptr(), none, private, none.cast()) == 0
                    && libc::mount(tmpfs, c"/dev/shm".as_ptr(), tmpfs, 0, size) == 0
            };
            // The first copy fits, and all 49 do not.
            let large = GlobalResource::<[u8; 4096]>::shared(&name.0);
            if mounted {
                assert_says(large.open_or_create([0; 4096]), "No space left");
                assert_eq!(list_shared().unwrap(), [""; 0]);
                add(&name.builder().writers(1).open_or_create([0; 2]).unwrap());
            } else {
                assert!(
                    !is_root() || std::env::var("CI").is_err(),
                    "root could not mount"
                );
            }
        });
    });
}

#[test]
fn in_a_process_that_is_stopped_a_member_is_evicted_and_keeps_its_slot() {
    let _watchdog = support::watchdog(support::PATIENCE);
    if let Some(name) = child::case() {
        let resource = GlobalResource::<State>::shared(name).open().unwrap();
        let (mut handle, mut task) = (resource.handle().unwrap(), crate::adopted(0));
        let body = |state: &mut State| {
            if state[0] == 0 {
                // SAFETY: it takes no pointer.
                unsafe { libc::raise(libc::SIGSTOP) };
                assert_eq!(*state, [0; 2], "its copy was used by another");
            }
            state[1] += 1;
        };
        return handle
            .update_untested(&mut task.job().unwrap(), body)
            .unwrap();
    }
    let name = Name::new("stopped");
    let resource = name.builder().writers(2).open_or_create([0; 2]).unwrap();
    let mut peer = child::command(&name.0).spawn().unwrap();
    let (pid, mut status) = (peer.id() as i32, 0);
    // SAFETY: `status` outlives the call.
    let stopped = unsafe { libc::waitpid(pid, &mut status, libc::WUNTRACED) };
    assert_eq!(stopped, pid);
    assert_eq!(inspect_shared(&name.0).unwrap().queue, [0]);
    (0..10).for_each(|_| add(&resource));
    let info = inspect_shared(&name.0).unwrap();
    let slots: Vec<_> = info
        .writers
        .iter()
        .map(|slot| (slot.index, slot.process_id, slot.alive))
        .collect();
    assert_eq!(
        (info.queue, slots, info.commit_number),
        (vec![], vec![(0, peer.id(), true)], 10)
    );
    let _ours = resource.handle().unwrap();
    assert_says(resource.handle(), "already has 2");
    // SAFETY: it takes no pointer.
    unsafe { libc::kill(pid, libc::SIGCONT) };
    assert!(peer.wait().unwrap().success());
    assert_eq!(read(&resource), ([10, 1], 11));
}

#[test]
fn in_a_process_that_forks_the_child_does_not_give_up_its_parents_slot() {
    child::isolated(|| {
        let name = Name::new("fork");
        let resource = name.builder().writers(2).open_or_create([0; 2]).unwrap();
        let parents = resource.handle().unwrap();
        // SAFETY: this process has no other thread that does anything, and the child never returns.
        unsafe {
            let (pid, mut status) = (libc::fork(), 0);
            if pid == 0 {
                drop(parents);
                add(&resource);
                std::mem::forget(resource.handle());
                libc::_exit(0);
            }
            assert_eq!((libc::waitpid(pid, &mut status, 0), status), (pid, 0));
        }
        let slots = inspect_shared(&name.0).unwrap().writers;
        assert_eq!(
            slots.iter().map(|slot| slot.alive).collect::<Vec<_>>(),
            [true, false]
        );
        assert_eq!(read(&resource), ([1, 0], 1));
    });
}

/// A file of format 1, byte for byte, with room for one writer and one reader. Its writer was
/// killed just after it had committed buffer 1 in place of buffer 0.
fn format_1() -> Vec<u8> {
    const REGION: usize = 256;
    const BUFFERS: usize = REGION + 36_992 + 1152;
    let mut file = vec![0; BUFFERS + 4 * 128];
    let mut put = |at: usize, bytes: &[u8]| file[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, b"left-rs\0");
    for (at, value) in [(8, 1_u32), (12, 3), (40, 1), (44, 1)] {
        put(at, &value.to_ne_bytes());
    }
    for (at, value) in [(16, 16_u64), (24, 8), (32, 5_000_000)] {
        put(at, &value.to_ne_bytes());
    }
    put(48, b"Pose v1");
    // The control word: round 7, an empty queue, buffer 1.
    put(REGION, &((7_u64 << 37) + 1).to_ne_bytes());
    // Slot 0: taken, watched, with a claim on buffers 1 and 0, by process 4321.
    put(REGION + 416, &1_u64.to_ne_bytes());
    put(REGION + 448, &1_u64.to_ne_bytes());
    put(REGION + 512 + 8, &((1_u32 << 16) + 2).to_ne_bytes());
    put(REGION + 512 + 32, &4321_u32.to_ne_bytes());
    // Buffers 2 and 3 are in the pool, and writer 0 is the author of buffer 1.
    put(REGION + 33_280 + 4, &[0xff; 4]);
    put(REGION + 34_818 + 2, &1_u16.to_ne_bytes());
    put(
        BUFFERS + 128,
        &[41_u64, 5, 7].map(u64::to_ne_bytes).concat(),
    );
    file
}

#[test]
fn a_file_of_format_1_opens_whole() {
    let name = Name::new("format-1");
    fs::write(name.path(), format_1()).unwrap();
    let info = inspect_shared(&name.0).unwrap();
    let slot = (info.writers[0].process_id, info.writers[0].alive);
    assert_eq!(
        (
            info.overrun_limit,
            info.rejoin_limit,
            info.commit_number,
            info.free_buffers,
            slot
        ),
        (Duration::from_millis(5), 3, 7, 2, (4321, false))
    );
    let resource = name.builder().schema("Pose v1").open().unwrap();
    assert_eq!(read(&resource), ([41, 5], 7));
    resource
        .reader()
        .unwrap()
        .read(|_| (0..3).for_each(|_| add(&resource)));
    assert_eq!(read(&resource), ([44, 5], 10));
}

#[test]
fn format_1_is_created_on_request_with_the_length_that_its_first_readers_expect() {
    let name = Name::new("old-format");
    // With a longer trailer, a buffer of this state would take twice the room.
    let builder = || GlobalResource::shared(&name.0).writers(1).readers(1);
    let too_new = builder().format_version(3).open_or_create([0_u64; 15]);
    assert_says(too_new, "give 1 or 2");
    builder().format_version(1).open_or_create([7; 15]).unwrap();
    assert_eq!(inspect_shared(&name.0).unwrap().format_version, 1);
    assert_eq!(fs::read(name.path()).unwrap().len(), format_1().len());
    let mut reader = builder().open().unwrap().reader().unwrap();
    assert_eq!(reader.read(|state| *state), [7; 15]);
}

#[test]
fn what_a_later_release_may_add_to_format_2_is_left_alone() {
    let name = Name::new("annex");
    drop(name.builder().open_or_create([4, 0]).unwrap());
    let mut bytes = fs::read(name.path()).unwrap();
    bytes[184..192].copy_from_slice(&5_u64.to_ne_bytes());
    bytes[192..256].fill(0xa5);
    bytes.extend(b"annex");
    fs::write(name.path(), &bytes).unwrap();
    let resource = name.builder().open().unwrap();
    add(&resource);
    assert_eq!(read(&resource), ([5, 0], 1));
    let after = fs::read(name.path()).unwrap();
    assert!(after[..256] == bytes[..256] && after.ends_with(b"annex"));
}
