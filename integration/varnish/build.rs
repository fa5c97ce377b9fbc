//! Fits the module to the Varnish whose headers are installed.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

const LAYOUT: &str = "src/varnish/layout.h";
const SPEC: &str = "evictd.vcc";
const FUNCTIONS: &str = "HSH_(DerefObjCore|Kill|Snipe)|Lck__(Lock|Unlock)|LRU_NukeOne|\
    Obj(CheckFlag|GetAttr|GetLen|Slim|SubscribeEvents|UnsubscribeEvents)|Pool_Sumstat|SML_FreeBuf|\
    STV__iter|THR_Get(Busyobj|Worker)|VRT_(BACKEND_string|STEVEDORE_string|fail|priv_task|\
    r_bereq_backend|r_bereq_is_bgfetch|r_beresp_was_304|r_obj_hits)|VSL_(Flush|Setup)|\
    dl(addr|close|open|sym)|http_Get(ContentLength|Hdr|Status)";

fn main() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    // What layout.h says is true of these versions.
    let varnish = pkg_config::Config::new()
        .range_version("7.1".."7.8")
        .cargo_metadata(false)
        .probe("varnishapi")
        .map_err(|error| format!("install libvarnishapi-dev, of Varnish 7.1 to 7.7: {error}"))?;
    let includes = &varnish.include_paths;

    bindgen::builder()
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
        .write_to_file(out.join("bindings.rs"))?;

    // Varnish tells modules apart by a digest of this text. With the version in it, a reload takes
    // up a new release although the former one is still loaded.
    let release = env::var("CARGO_PKG_VERSION")?;
    let spec = format!("{}\nRelease {release}\n", fs::read_to_string(SPEC)?);
    fs::write(out.join(SPEC), spec)?;
    fs::write(out.join("config.h"), "")?;
    let generated = Command::new("python3")
        .arg(pkg_config::get_variable("varnishapi", "vmodtool")?)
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
    println!("cargo::rerun-if-changed={SPEC}");
    Ok(())
}
