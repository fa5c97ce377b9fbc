//! Whether each running Varnish can evict by evictd, and does.

use std::path::Path;

use super::finding::Finding;
use super::module::Host;
use super::processes::Process;
use super::proxy::examine_each;
use super::tail::tail;
use crate::daemon::report::Report;

const USUAL_CONFIG: &str = "/etc/varnish/default.vcl";
/// It runs in the child for as long as a VCL has the module.
const MODULE_THREAD: &str = "evictd-varnish";
const SNIPPET: &str = "evictd-vmod.vcl";
/// Those that the snippet adds to. An earlier one that returns keeps it from running.
const SUBROUTINES: [&str; 3] = ["vcl_backend_response", "vcl_backend_error", "vcl_deliver"];

pub fn examine(only: Option<u32>, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
    let (all, children) = (
        Process::all_named("varnishd"),
        Process::all_named("cache-main"),
    );
    let managers = (all.iter()).filter(|it| all.iter().all(|other| other.pid != it.parent));
    examine_each(managers, only, "the manager of a Varnish", |manager| {
        let config = Path::new(manager.option("-f").unwrap_or(USUAL_CONFIG));
        let runs = format!(
            "Varnish runs as pid {} with {}",
            manager.pid,
            config.display()
        );
        let Some(child) = children.iter().find(|child| child.parent == manager.pid) else {
            return vec![Finding::ok(format!("{runs}, and its child is stopped"))];
        };
        let host = Host {
            name: "Varnish",
            process: child,
            is_loaded: child.has_thread(MODULE_THREAD),
            mode_file: config.with_file_name("evictd.mode"),
            loading: format!(
                "put `include \"{SNIPPET}\";` below the first line of {}, then systemctl reload varnish",
                config.display()
            ),
            log: "`journalctl -u varnish -g evictd` has the reason".into(),
            // A new group would take a restart, and with it the cache.
            admission: |user, _, socket| format!("setfacl -m user:{user}:rw {}", socket.display()),
        };
        let mut findings = vec![Finding::ok(runs)];
        findings.extend(host.examine(socket, report));
        findings.extend(subroutine_above_snippet(&tail(config)).map(|name| {
            Finding::warn(format!(
                "{} includes {SNIPPET} below its {name}, which hides objects from evictd where it returns",
                config.display()
            ))
            .fix("move the include up, to right below the first line")
        }));
        findings
    })
}

fn subroutine_above_snippet(vcl: &str) -> Option<&'static str> {
    let code = vcl
        .lines()
        .filter_map(|line| line.split('#').next()?.split("//").next());
    let words: Vec<_> = code
        .flat_map(|line| line.split([' ', '\t', '{']))
        .filter(|it| !it.is_empty())
        .collect();
    let above = &words[..words.iter().position(|word| word.contains(SNIPPET))?];
    (SUBROUTINES.into_iter()).find(|&name| above.windows(2).any(|pair| pair == ["sub", name]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_include_below_a_subroutine_that_it_adds_to_is_noticed() {
        let (include, deliver) = ("include \"evictd-vmod.vcl\";", "sub  vcl_deliver{ }");
        let found = |first, second| subroutine_above_snippet(&format!("{first}\n{second}"));
        assert_eq!(found(deliver, include), Some("vcl_deliver"));
        assert_eq!(found(include, deliver), None);
        assert_eq!(found("sub vcl_recv { } # sub vcl_deliver {", include), None);
        assert_eq!(found(deliver, "# include \"evictd-vmod.vcl\";"), None);
    }
}
