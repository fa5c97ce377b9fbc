//! Fits the module to the Varnish or Vinyl Cache whose headers are installed.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const LAYOUT: &str = "src/varnish/layout.h";
const SPEC: &str = "evictd.vcc";
const FUNCTIONS: &str = "HSH_(DerefObjCore|Kill|Snipe)|Lck__(Lock|Unlock)|LRU_NukeOne|\
    Obj(CheckFlag|GetLen|Slim|SubscribeEvents|UnsubscribeEvents)|Pool_Sumstat|SML_FreeBuf|\
    STV__iter|THR_Get(Busyobj|Worker)|VRT_(BACKEND_string|STEVEDORE_string|fail|priv_task|\
    r_bereq_(backend|is_bgfetch|uncacheable|url)|r_req_url|r_beresp_was_304|r_obj_hits)|\
    VSL_(Flush|Init|Setup)|\
    dl(addr|close|open|sym)|http_Get(ContentLength|Hdr|Status)";

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let (api, varnish) = find_varnish()?;
    let includes = &varnish.include_paths;

    let mut bindings = bindgen::builder()
        .header(LAYOUT)
        .clang_args(includes.iter().map(|path| format!("-I{}", path.display())))
        .allowlist_function(FUNCTIONS)
        .allowlist_var("OEV_.*|.*_MAGIC|RTLD_.*|SML_methods|VCL_MET_(DELIVER|INIT|PURGE)")
        .allowlist_var("cache_param|stv_transient|vcl_active")
        .allowlist_type("VCL_conf|counters|(file|malloc)_state|obj(ect|head)|oc_.*flags")
        .allowlist_type("vcl_event_e|vmod_data")
        .prepend_enum_name(false)
        .layout_tests(false)
        .formatter(bindgen::Formatter::None)
        .parse_callbacks(Box::new(bindgen::CargoCallbacks::new()))
        .generate()?
        .to_string();
    if bindings.contains("VSL_Setup") {
        // Version 9 has renamed it.
        bindings += "pub use self::VSL_Setup as VSL_Init;";
    }
    fs::write(out.join("bindings.rs"), bindings)?;

    // Varnish tells modules apart by a digest of this text. With the version in it, a reload takes
    // up a new release although the former one is still loaded.
    let release = env::var("CARGO_PKG_VERSION")?;
    let spec = format!("{}\nRelease {release}\n", fs::read_to_string(SPEC)?);
    fs::write(out.join(SPEC), spec)?;
    fs::write(out.join("config.h"), "")?;
    let generated = Command::new("python3")
        .arg(pkg_config::get_variable(api, "vmodtool")?)
        .args(["--strict", SPEC])
        .current_dir(&out)
        .status()
        .map_err(|error| format!("Varnish's vmodtool needs python3: {error}"))?;
    if !generated.success() {
        return Err(format!("vmodtool ended with {generated}").into());
    }
    cc::Build::new()
        .file(out.join("vcc_if.c"))
        .includes(includes)
        .define("Vmod_evictd_Data", "generated_vmod_data")
        .try_compile("vcc_if")?;

    // A link's thread may wait for a frozen daemon long after the last VCL is gone.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    let vcl_folder = pkg_config::get_variable(api, "pkgsysconfdir")?;
    println!("cargo::rustc-env=VARNISH_VCL_FOLDER={vcl_folder}");
    println!("cargo::rerun-if-changed={SPEC}");
    // A package's headers keep their dates, so the Makefile passes their checksum.
    println!("cargo::rerun-if-env-changed=VARNISH_ABI_CHECKSUM");
    Ok(())
}

/// The installed headers and their name in pkg-config, if `layout.h` is true of their version.
fn find_varnish() -> Result<(&'static str, pkg_config::Library), String> {
    const WORKING: &str = "the module works with Varnish 7.1 to 9.0 and Vinyl Cache 9.0";
    let mut config = pkg_config::Config::new();
    config.cargo_metadata(false);
    let mut names = ["varnishapi", "vinylapi"].into_iter();
    let Some((api, found)) = names.find_map(|api| Some((api, config.probe(api).ok()?))) else {
        return Err(format!(
            "pkg-config finds neither varnishapi nor vinylapi; install their headers: {WORKING}"
        ));
    };
    let numbers = found.version.split('.').map_while(|it| it.parse().ok());
    match numbers.collect::<Vec<u32>>()[..] {
        [7, 1..=7, ..] | [8 | 9, 0, ..] => Ok((api, found)),
        _ => Err(format!("{api} is of version {}; {WORKING}", found.version)),
    }
}
