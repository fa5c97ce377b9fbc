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
                location /b { proxy_cache b; slice 1m; proxy_pass http://o; } }";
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
            "cache_dir ufs /a 10 16 256\ncache_dir aufs /b 20 16 256\n",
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
fn a_vcl_file_gives_the_lifetime() {
    let vcl = "vcl 4.1;\nsub vcl_backend_response { set beresp.ttl = 2m; # set beresp.ttl = 1d;\n}";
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
