// SPDX-License-Identifier: GPL-2.0

//! Copies the source of the first release's engine from git history into the build directory.

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::{env, fs, io};

const RELEASE: &str = "20c13a4db80907ec8ba6465efe929bc8a49f11a2";
const SOURCE: &str = "rust/protocol/src";

fn git(arguments: &[&str]) -> io::Result<String> {
    let output = Command::new("git").args(arguments).output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(said.trim().to_owned()));
    }
    String::from_utf8(output.stdout).map_err(io::Error::other)
}

fn extract() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?);
    let tree = format!("{RELEASE}:{SOURCE}");
    for name in git(&["ls-tree", "-r", "--full-tree", "--name-only", &tree])?.lines() {
        let text = git(&["show", &format!("{tree}/{name}")])?;
        // A file that is included cannot have the comments and attributes of a crate's root.
        let start = text.find("\nmod ").filter(|_| name == "lib.rs");
        let path = out.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&out))?;
        fs::write(path, &text[start.unwrap_or(0)..])?;
    }
    Ok(())
}

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=build.rs");
    let Err(error) = extract() else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: cannot read the first release, commit {RELEASE}, from git: {error}");
    eprintln!(
        "This test needs a clone with its history. In a shallow one, run `git fetch --unshallow`."
    );
    ExitCode::FAILURE
}
