//! `need-packages` on a system without apt. `make test-newcomer` tries it with apt and systemd.

use std::os::unix::fs::symlink;
use std::process::Command;

use crate::repository;

#[test]
fn without_apt_it_takes_what_is_on_the_path_and_names_the_rest() {
    let path = tempfile::tempdir().unwrap();
    for program in ["cc", "promtool"] {
        symlink("/bin/true", path.path().join(program)).unwrap();
    }
    let need = |packages: &[&str]| {
        let mut script = Command::new(repository().join("integration/packaging/need-packages"));
        let output = script
            .env("PATH", path.path())
            .args(packages)
            .output()
            .unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stderr).unwrap(),
        )
    };
    assert_eq!(
        need(&["build-essential", "prometheus"]),
        (Some(0), "".into())
    );
    let (status, said) = need(&["socat", "prometheus", "tmux"]);
    assert_eq!(status, Some(1));
    assert!(said.ends_with("packages: socat tmux\n"), "{said}");
}
