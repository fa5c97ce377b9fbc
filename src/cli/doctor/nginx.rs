//! Whether each running nginx can evict by evictd, and does.

use std::path::{Path, PathBuf};

use super::finding::Finding;
use super::module::Host;
use super::processes::Process;
use super::proxy::examine_each;
use super::tail::tail;
use crate::daemon::report::Report;

const USUAL_CONFIG: &str = "/etc/nginx/nginx.conf";
const USUAL_PREFIX: &str = "/usr/share/nginx";
/// How /proc shows the module once another file has taken its place.
const REPLACED_MODULE: &str = "libevictd_nginx.so (deleted)";
/// The module runs one thread of this name in the cache manager for each zone.
const MODULE_THREAD: &str = "evictd";

pub fn examine(only: Option<u32>, socket: Option<&Path>, report: Option<&Report>) -> Vec<Finding> {
    let all = Process::all_named("nginx");
    let masters = all.iter().filter(|it| has_title(it, "master process"));
    examine_each(masters, only, "the master of an nginx", |master| {
        let config = config_file(master);
        let runs = format!("nginx runs as pid {} with {}", master.pid, config.display());
        let children = all.iter().filter(|child| child.parent == master.pid);
        let mut managers = children.filter(|child| has_title(child, "cache manager"));
        let Some(manager) = managers.next_back() else {
            return vec![Finding::ok(format!("{runs}, and has no cache"))];
        };
        let said = module_log(manager);
        let is_loaded = manager.has_thread(MODULE_THREAD);
        let quote = |line: &String| Finding::warn(format!("the error log says: {line}"));
        // The module is there, and has left its zones to nginx.
        if let Some(line) = said.last().filter(|_| !is_loaded) {
            return vec![Finding::ok(runs), quote(line)];
        }
        let host = Host {
            name: "nginx",
            process: manager,
            is_loaded,
            mode_file: config.with_file_name("evictd.mode"),
            loading: "ln -s /usr/share/nginx/modules-available/mod-evictd.conf \
                      /etc/nginx/modules-enabled/50-mod-evictd.conf && nginx -s reload"
                .into(),
            line: "load_module /usr/lib/nginx/modules/libevictd_nginx.so;",
            log: match said.last() {
                Some(line) => format!("its error log says: {line}"),
                None => "an error_log of level notice has the reason".into(),
            },
            admission: |user, group, _| format!("adduser {user} {group} && nginx -s reload"),
        };
        let mut findings = vec![Finding::ok(runs)];
        findings.extend(host.examine(socket, report));
        findings.extend(said.iter().filter(|line| is_lasting(line)).map(quote));
        if master.has_loaded(REPLACED_MODULE) == Some(true) {
            let finding = Finding::warn("the module's file has been replaced since it was loaded");
            findings.push(finding.fix("reload nginx without the module, and then with it"));
        }
        findings
    })
}

/// Whether a log line of the module reports a fault that lasts until a reload.
fn is_lasting(line: &str) -> bool {
    line.contains("keys zone") || (line.starts_with("zone ") && !line.contains("another nginx"))
}

fn has_title(process: &Process, role: &str) -> bool {
    let title = process
        .arguments
        .first()
        .and_then(|it| it.strip_prefix("nginx: "));
    title.is_some_and(|title| title.starts_with(role))
}

/// A master's title has its whole command line in it.
fn config_file(master: &Process) -> PathBuf {
    let words: Vec<_> = master
        .arguments
        .iter()
        .flat_map(|it| it.split(' '))
        .collect();
    let option = |flag| Some(words.windows(2).find(|pair| pair[0] == flag)?[1]);
    Path::new(option("-p").unwrap_or(USUAL_PREFIX)).join(option("-c").unwrap_or(USUAL_CONFIG))
}

/// The lines that the module has logged in this process. nginx makes the main error log its
/// standard error.
fn module_log(manager: &Process) -> Vec<String> {
    let pid = manager.pid;
    let (log, own) = (
        tail(format!("/proc/{pid}/fd/2").as_ref()),
        format!("] {pid}#"),
    );
    // The thread's id follows, which is 0 in an nginx that was built without threads.
    let lines = (log.lines()).filter_map(|line| line.split_once(&own)?.1.split_once(": evictd: "));
    lines.map(|(_, words)| words.into()).collect()
}
