//! Whether each running Varnish or Vinyl Cache can evict by evictd, and does.

use std::path::Path;

use super::finding::Finding;
use super::module::Host;
use super::processes::Process;
use super::proxy::examine_each;
use super::tail::tail;
use crate::daemon::report::Report;

/// The module's thread, which runs in the child while any warm VCL imports the module.
const MODULE_THREAD: &str = "evictd-varnish";
const SNIPPET: &str = "evictd-vmod.vcl";
/// The subroutines that the snippet adds to. An earlier definition that returns keeps the snippet's
/// from running.
const SUBROUTINES: [&str; 4] = [
    "vcl_backend_response",
    "vcl_backend_error",
    "vcl_deliver",
    "vcl_purge",
];

pub fn examine(only: Option<u32>, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
    let [varnishes, vinyls, children] =
        ["varnishd", "vinyld", "cache-main"].map(Process::all_named);
    let all = varnishes.iter().chain(&vinyls);
    let managers = (all.clone()).filter(|it| all.clone().all(|other| other.pid != it.parent));
    examine_each(managers, only, "the manager of a Varnish", |manager| {
        let is_vinyl = vinyls.iter().any(|it| it.pid == manager.pid);
        let service = if is_vinyl { "vinyl-cache" } else { "varnish" };
        let usual_config = format!("/etc/{service}/default.vcl");
        let config = Path::new(manager.option("-f").unwrap_or(&usual_config));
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
                "put `include \"{SNIPPET}\";` below the first line of {}, then systemctl reload {service}",
                config.display()
            ),
            line: r#"include "evictd-vmod.vcl";"#,
            log: format!("`journalctl -u {service} -g evictd` has the reason"),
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
        findings.extend(storages(&manager.arguments).filter_map(examine_storage));
        findings
    })
}

/// The values of `-s`, written as `-s x` or `-sx`.
fn storages(arguments: &[String]) -> impl Iterator<Item = &str> {
    let following = arguments.iter().skip(1).map(String::as_str).chain([""]);
    (arguments.iter().zip(following)).filter_map(|(word, next)| match word.strip_prefix("-s")? {
        "" => Some(next),
        value => Some(value),
    })
}

/// Says why evictd has nothing to decide in a storage, given as `[name=]kind[,size...]`.
fn examine_storage(storage: &str) -> Option<Finding> {
    let (head, size) = storage.split_once(',').unwrap_or((storage, ""));
    let (name, kind) = head.split_once('=').unwrap_or(("", head));
    let (fault, fix) = match kind {
        _ if name == "Transient" => return None,
        "malloc" | "default" if size.is_empty() => (
            "has no size, so nothing is ever evicted from it",
            "give it one, as in -s malloc,1g, and restart Varnish",
        ),
        "malloc" | "default" | "file" => return None,
        _ => (
            "is neither malloc nor file, so the module leaves it alone",
            "use one of those for the objects that evictd should govern",
        ),
    };
    Some(Finding::warn(format!("the storage {storage} {fault}")).fix(fix))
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
    fn a_storage_that_the_module_leaves_alone_is_noticed() {
        let line = "varnishd -s malloc,1g -sTransient=malloc -s big=malloc -S secret \
            -s file,/var/a=b,1g -sdefault -s deprecated_persistent,/var/c,1g";
        let arguments: Vec<_> = line.split(' ').map(String::from).collect();
        let noticed = storages(&arguments).filter(|it| examine_storage(it).is_some());
        assert!(noticed.eq(["big=malloc", "default", "deprecated_persistent,/var/c,1g"]));
    }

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
