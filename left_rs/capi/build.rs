//! Gives the shared library the name under which scripts/install-c.sh installs it.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libleft_rs.so.1");
}
