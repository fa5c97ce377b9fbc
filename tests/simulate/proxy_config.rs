//! `--proxy-config` gives what the flags would.

use crate::promise::{NGINX, simulate};
use crate::support::*;

fn read(folder: &Folder, flags: &str) -> String {
    folder.text(&format!("trace --policy lru --proxy-config {flags}"))
}

fn folder() -> Folder {
    Folder::with(squid(&workload(10)))
}

#[test]
fn nginxs_zone_and_the_locations_that_use_it_are_read_through_includes() {
    let main = "http { proxy_cache_path /a keys_zone=a:1m max_size=3m inactive=1h;\n\
                proxy_cache_path /b keys_zone=b:1m; proxy_cache_min_uses 4; include *.site; }";
    let site = "server { proxy_cache a; proxy_cache_valid 404 9d;\n\
                location / { proxy_cache_min_uses 2; proxy_cache_valid 200 5m; proxy_pass http://o; }\n\
                location /b { proxy_cache b; slice 16k; proxy_pass http://o; } }";
    let dump =
        format!("# configuration file /n/n.conf:\n{main}\n# configuration file /n/a.site:\n{site}");
    let folder = Folder::with(NGINX.log())
        .and("n.conf", main)
        .and("a.site", site)
        .and("dump", dump);
    for file in ["n.conf", "dump"] {
        let text = read(&folder, &format!("{file} --zone a"));
        assert_says(
            &text,
            "--proxy nginx --inactive 1h --min-uses 2 --lifetime 5m\n",
        );
        assert_says(&text, "At 3.0 MiB");
    }
    assert_says(
        read(&folder, "n.conf --zone a --min-uses 3"),
        "--min-uses 3",
    );
    assert_says(
        folder.error("trace --proxy-config n.conf"),
        "--zone: \"a b\"",
    );

    let (report, headline) = simulate(&folder, "--proxy-config n.conf --zone b --capacity 3MB");
    assert_eq!(
        report["answer"]["no_promise"]["reason"],
        "unsupported_setting"
    );
    assert_says(headline, "`slice`");

    // No object is larger than one slice.
    let folder = folder.and("a.site", site.replace("16k", "1m"));
    let (report, _) = simulate(
        &folder,
        "--proxy-config n.conf --zone b --capacity 3MB --min-uses 1",
    );
    assert!(report["answer"]["promise"].is_object(), "{report}");
}

#[test]
fn squids_directories_or_else_its_memory_give_the_capacity() {
    let memory = "http_port 3128\ncache_mem 8 MB # for now\n";
    let folder = (folder().and("memory.conf", memory))
        .and(
            "disk.conf",
            format!("{memory}maximum_object_size 64KB\ninclude *.dirs\n"),
        )
        .and(
            "two.dirs",
            "cache_dir ufs /a 10 16 256\rcache_dir aufs /b \\\n  20 16 256\n",
        );
    for (file, flags, capacity) in [
        (
            "memory.conf",
            "--proxy squid-memory --max-object-size 524288\n",
            "At 8.0 MiB",
        ),
        (
            "disk.conf",
            "--proxy squid --max-object-size 65536\n",
            "At 30.0 MiB",
        ),
    ] {
        assert_says(read(&folder, file), flags);
        assert_says(read(&folder, file), capacity);
    }
}

#[test]
fn squids_range_offset_limit_and_minimum_object_size_decide_what_is_stored() {
    let lines = [
        ("TCP_MISS/206", 500, "GET /a"),
        ("TCP_MEM_HIT/200", 9000, "GET /a"),
        ("TCP_MISS/200", 1000, "GET /b"),
        ("TCP_MEM_HIT/200", 1000, "GET /b"),
    ];
    let log = lines.map(|(result, size, request)| squid_line(0, 0.0, result, size, request));
    for (setting, hits) in [
        ("", 1.0),
        ("range_offset_limit none", 2.0),
        ("range_offset_limit 1 MB", 2.0),
        ("range_offset_limit 1 KB", 1.0),
        ("minimum_object_size 2 KB", 0.0),
    ] {
        let config = format!("http_port 3128\n{setting}\n");
        let folder = Folder::with(log.concat()).and("squid.conf", config);
        let report = folder.json("trace --policy lru --proxy-config squid.conf");
        assert_eq!(results(&report)[0]["hit_ratio"], hits / 3.0, "{setting}");
    }
}

#[test]
fn a_vcl_file_gives_the_lifetime() {
    let vcl = "vcl 4.1;\nsub vcl_backend_response { set beresp.ttl = 2m; # set beresp.ttl = 1d;\n\
               /* set beresp.ttl = 2d;\n set beresp.ttl = 3d; */ }";
    let text = read(&folder().and("default.vcl", vcl), "default.vcl");
    assert_says(text, "--proxy varnish --lifetime 2m\n");
}

#[test]
fn a_file_that_cannot_be_used_is_refused_with_the_place() {
    let folder = (folder().and(
        "bad.conf",
        "\nproxy_cache_path /a keys_zone=a:1m max_size=3q;",
    ))
    .and("squid.conf", "cache_dir ufs /a lots 16 256\n");
    for (file, words) in [
        ("bad.conf", "bad.conf:2: cannot read \"3q\""),
        ("squid.conf", "cannot read cache_dir"),
        ("trace", "no proxy_cache_path"),
        ("absent", "cannot read absent"),
        ("/dev/zero", "is over 16 MiB"),
        ("bad.conf --ideal", "cannot be used with"),
    ] {
        assert_says(folder.error(&format!("trace --proxy-config {file}")), words);
    }
}
