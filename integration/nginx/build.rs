//! Asks the C compiler where the fields of nginx's structures lie.
//!
//! bindgen computes the places of bit fields itself, and gets some wrong: from nginx 1.29.3 on, those
//! of a request. So a C program that is built with nginx's headers prints `layout.rs`, which has the
//! place of each bit field, and fails to compile unless every other field is where the bindings say.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

/// The structures that the module reads or writes, each with the plain fields that it uses.
const FIELDS: &[(&str, &str)] = &[
    ("ngx_buf_t", "pos"),
    ("ngx_command_t", "name offset"),
    ("ngx_conf_t", "cycle pool log"),
    ("ngx_core_conf_t", "env"),
    (
        "ngx_cycle_t",
        "conf_ctx log new_log modules modules_n shared_memory conf_file",
    ),
    ("ngx_event_pipe_t", "length temp_file"),
    (
        "ngx_http_cache_t",
        "keys key main valid_sec updating_sec error_sec last_modified etag header_start body_start \
         length min_uses error buf file_cache",
    ),
    ("ngx_http_core_main_conf_t", "variables_hash"),
    (
        "ngx_http_file_cache_header_t",
        "valid_sec updating_sec error_sec date header_start",
    ),
    (
        "ngx_http_file_cache_node_t",
        "node queue key expire valid_sec fs_size",
    ),
    (
        "ngx_http_file_cache_sh_t",
        "rbtree sentinel queue cold loading size count watermark",
    ),
    (
        "ngx_http_file_cache_t",
        "sh shpool path min_free max_size bsize inactive manager_files manager_sleep \
         manager_threshold shm_zone",
    ),
    (
        "ngx_http_request_t",
        "cache upstream pool headers_out.status headers_out.content_length_n \
         headers_out.content_offset headers_out.content_range http_protocol parent limit_rate",
    ),
    (
        "ngx_http_upstream_conf_t",
        "cache_min_uses cache_use_stale cache_max_range_offset cache_revalidate cache_valid",
    ),
    ("ngx_http_upstream_resolved_t", "host"),
    ("ngx_http_upstream_srv_conf_t", "host"),
    (
        "ngx_http_upstream_state_t",
        "response_time response_length bytes_received",
    ),
    (
        "ngx_http_upstream_t",
        "pipe conf upstream headers_in.status_n headers_in.content_length_n headers_in.etag \
         headers_in.last_modified_time resolved finalize_request state cleanup",
    ),
    ("ngx_http_variable_t", "data"),
    ("ngx_module_t", "index name ctx commands init_process"),
    ("ngx_path_t", "name level manager data"),
    ("ngx_pool_cleanup_t", "handler data next"),
    ("ngx_pool_t", "cleanup"),
    ("ngx_rbtree_node_t", "key left right"),
    ("ngx_shm_zone_t", "data shm.addr shm.name init tag"),
    ("ngx_slab_pool_t", "start end mutex data"),
    ("ngx_table_elt_t", "value"),
    ("ngx_temp_file_t", "offset"),
    ("ngx_time_t", "sec msec"),
];

/// The bit fields that the module uses: the Rust module for their constants, the structure, the
/// fields.
const BIT_FIELDS: &[(&str, &str, &str)] = &[
    (
        "cache",
        "ngx_http_cache_t",
        "updated exists temp_file secondary background",
    ),
    (
        "node",
        "ngx_http_file_cache_node_t",
        "count uses error exists updating",
    ),
    ("pipe", "ngx_event_pipe_t", "upstream_done upstream_eof"),
    (
        "request",
        "ngx_http_request_t",
        "cached background filter_finalize request_complete subrequest_ranges",
    ),
    ("upstream", "ngx_http_upstream_t", "cacheable cache_status"),
];

const PRELUDE: &str = r#"
#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>

#define SIZE(type) \
    printf("const _: () = assert!(size_of::<ngx::ffi::%s>() == %zu);\n", #type, sizeof(type));

#define FIELD(type, field) \
    printf("const _: () = assert!(std::mem::offset_of!(ngx::ffi::%s, %s) == %zu);\n", \
           #type, #field, offsetof(type, field));

/* Sets all bits of the field, and prints the word that has changed. */
#define BIT_FIELD(type, field, name) { \
    union { type whole; uint32_t words[sizeof(type) / 4]; } probe; \
    memset(&probe, 0, sizeof probe); \
    probe.whole.field--; \
    for (size_t at = 0; at < sizeof(type) / 4; at++) \
        if (probe.words[at]) \
            printf("pub const %s: super::BitField<ngx::ffi::%s> = super::BitField::new(%zu, %u);\n", \
                   #name, #type, at, probe.words[at]); \
}
"#;

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let (source, program) = (out.join("layout.c"), out.join("layout"));
    fs::write(&source, layout_program()?)?;

    let mut compiler = cc::Build::new()
        .includes(env::split_paths(&env::var("DEP_NGINX_INCLUDE")?))
        .warnings(false)
        .try_get_compiler()?
        .to_command();
    let defines = env::var("DEP_NGINX_CFLAGS").unwrap_or_default();
    compiler.args(defines.split_whitespace());
    run(compiler.arg(&source).arg("-o").arg(&program))?;
    fs::write(out.join("layout.rs"), run(&mut Command::new(program))?)?;
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}

fn layout_program() -> Result<String, std::fmt::Error> {
    let mut text = format!("{PRELUDE}\nint main(void) {{\n");
    for (structure, fields) in FIELDS {
        writeln!(text, "SIZE({structure})")?;
        for field in fields.split_whitespace() {
            writeln!(text, "FIELD({structure}, {field})")?;
        }
    }
    for (module, structure, fields) in BIT_FIELDS {
        writeln!(text, "puts(\"pub mod {module} {{\");")?;
        for field in fields.split_whitespace() {
            let name = field.to_uppercase();
            writeln!(text, "BIT_FIELD({structure}, {field}, {name})")?;
        }
        writeln!(text, "puts(\"}}\");")?;
    }
    Ok(text + "}\n")
}

/// Returns what the command has printed.
fn run(command: &mut Command) -> Result<Vec<u8>, Box<dyn Error>> {
    let output = command.output()?;
    if !output.status.success() {
        eprintln!("{}", String::from_utf8_lossy(&output.stderr));
        return Err(format!("{command:?} ended with {}", output.status).into());
    }
    Ok(output.stdout)
}
