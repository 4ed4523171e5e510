//! An update through the shared library that C and C++ programs link to, built as it is installed.

use std::ffi::{CStr, CString, c_void};
use std::process::Command;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};

use crate::contender::LONG_LIMIT;
use crate::machine;
use crate::samples::Samples;
use crate::work::{Small, advance, has_advanced};

type Object = *mut c_void;

/// Where cargo has put the library.
fn build() -> Result<CString> {
    let output = Command::new(env!("CARGO"))
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["build", "--profile=c-library", "--package=left-rs-capi"])
        .arg("--message-format=json")
        .output()
        .context("it needs cargo and the sources, to build the C library")?;
    let said = String::from_utf8_lossy(&output.stdout);
    let path = (said.split('"')).find(|text| text.ends_with("/libleft_rs_capi.so"));
    let errors = || String::from_utf8_lossy(&output.stderr);
    let path = path.with_context(|| format!("the C library did not build: {}", errors()))?;
    Ok(CString::new(path)?)
}

/// Builds the library, the first time.
pub fn library() -> Result<&'static CStr> {
    static PATH: OnceLock<Result<CString>> = OnceLock::new();
    let built = PATH.get_or_init(build).as_ref();
    built
        .map(CString::as_c_str)
        .map_err(|error| anyhow!("{error:#}"))
}

fn symbol(name: &CStr) -> Result<Object> {
    // SAFETY: both are C strings, and loading the library runs none of our code.
    let found = unsafe {
        libc::dlsym(
            libc::dlopen(library()?.as_ptr(), libc::RTLD_NOW),
            name.as_ptr(),
        )
    };
    ensure!(!found.is_null(), "the C library has no {name:?}");
    Ok(found)
}

/// Calls a function of the library, whose parameters have the types of these arguments.
macro_rules! call {
    ($name:literal, $($argument:expr),+) => {{
        let function: unsafe extern "C" fn($(call!(@any $argument)),+) -> i32 =
            std::mem::transmute(symbol($name)?);
        ensure!(function($($argument),+) == 0, "{:?} failed", $name);
    }};
    (@any $argument:expr) => { _ };
}

extern "C" fn body(state: &mut Small, _: Object) -> bool {
    advance(state);
    true
}

extern "C" fn test(before: &Small, after: &Small, _: Object) -> bool {
    has_advanced(before, after)
}

type Update = unsafe extern "C" fn(
    Object,
    Object,
    extern "C" fn(&mut Small, Object) -> bool,
    extern "C" fn(&Small, &Small, Object) -> bool,
    Object,
) -> i32;

/// One slice of updates on `cpu`, of a resource with a reader and a limit.
pub fn updates(cpu: usize) -> Result<Samples> {
    // SAFETY: each call is as left_rs.h declares it, and each object is freed last.
    machine::run_one(machine::real_time(cpu), |_| unsafe {
        let [mut global, mut handle, mut reader, mut task]: [Object; 4] = [null_mut(); 4];
        let (mut state, size) = (Small::default(), size_of::<Small>());
        let options = [24, LONG_LIMIT.as_nanos() as u64, 3];
        call!(
            c"left_rs_global_new",
            &raw const state,
            size,
            8_usize,
            &raw const options,
            &raw mut global
        );
        call!(c"left_rs_handle_new", global, &raw mut handle);
        call!(c"left_rs_reader_new", global, &raw mut reader);
        // With no options, the task keeps this thread's CPU and priority.
        call!(
            c"left_rs_task_new",
            c"bench".as_ptr(),
            null::<u8>(),
            &raw mut task
        );
        call!(c"left_rs_job_begin", task);
        let update: Update = std::mem::transmute(symbol(c"left_rs_handle_update")?);
        let (samples, runs) = Samples::time_slice(512, || {
            assert_eq!(update(handle, task, body, test, null_mut()), 0);
        });
        call!(c"left_rs_job_end", task);
        call!(
            c"left_rs_reader_copy",
            reader,
            &raw mut state,
            size,
            null_mut::<u64>()
        );
        call!(c"left_rs_task_free", task);
        call!(c"left_rs_reader_free", reader);
        call!(c"left_rs_handle_free", handle);
        call!(c"left_rs_global_free", global);
        ensure!(state[0] == runs, "an update was lost");
        Ok(samples)
    })
}
