//! Whether the plugin knows the memory layout of a Squid program.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use super::finding::Finding;
use super::tail::tail;

/// The builds that the plugin knows, named as in integration/squid/layouts.
const LAYOUTS: [&str; 4] = ["5.7", "5.7-openssl", "6.13", "6.13-openssl"];

/// Nothing if the program is absent. Any user can name a process squid, so only root's own is run.
pub fn examine(program: &Path, config: &Path) -> Option<Finding> {
    let is_roots =
        |path: &Path| fs::metadata(path).is_ok_and(|it| it.uid() == 0 && it.mode() & 0o002 == 0);
    if !program.file_name()?.to_str()?.starts_with("squid") || !program.ancestors().all(is_roots) {
        return None;
    }
    let output = Command::new(program).arg("-v").output().ok()?;
    let derived = config.with_file_name("evictd.layout");
    judge_version(
        &String::from_utf8_lossy(&output.stdout),
        &derived,
        &tail(&derived),
    )
}

/// From what `squid -v` prints, and the text of the operator's own layout.
fn judge_version(about: &str, derived_path: &Path, derived: &str) -> Option<Finding> {
    let version = about.split_once("Version ")?.1.split_whitespace().next()?;
    let openssl = about.contains("'--with-openssl");
    let build = format!("{version}{}", if openssl { "-openssl" } else { "" });
    let states = |wanted: String| derived.lines().any(|line| line.replace(' ', "") == wanted);
    let is_derived =
        states(format!("version={version}")) && states(format!("openssl={}", u8::from(openssl)));
    Some(if is_derived || LAYOUTS.contains(&build.as_str()) {
        Finding::ok(format!("the plugin has a layout for Squid {build}"))
    } else {
        Finding::warn(format!(
            "the plugin has no layout for Squid {build}, and will leave it alone"
        ))
        .fix(format!(
            "derive one into {} as the Squid guide says, or use `evictd attach squid`",
            derived_path.display()
        ))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::cli::doctor::finding::Level;

    #[test]
    fn the_known_builds_are_those_that_the_plugin_ships() {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/integration/squid/layouts");
        let names = fs::read_dir(folder)
            .unwrap()
            .map(|file| file.unwrap().file_name());
        let shipped =
            names.filter_map(|name| Some(name.to_str()?.strip_suffix(".layout")?.to_owned()));
        assert_eq!(
            shipped.collect::<BTreeSet<_>>(),
            LAYOUTS.map(String::from).into()
        );
    }

    #[test]
    fn another_build_needs_a_layout_derived_for_it() {
        let about = "Squid Cache: Version 7.1\nconfigure options: '--with-openssl'";
        let is_known =
            |derived| judge_version(about, Path::new("x"), derived).unwrap().level == Level::Ok;
        assert!(is_known("version = 7.1\nopenssl = 1\n"));
        assert!(!is_known("version = 7.1\nopenssl = 0\n"));
        assert!(!is_known(""));
    }
}
