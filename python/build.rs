//! Lists the licences of all that the module links. maturin puts the list in the wheel.

use std::env;
use std::fs::File;
use std::path::Path;
use std::process::Command;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=Cargo.lock");
    let list = File::create(Path::new(&env::var("OUT_DIR")?).join("copyright"))?;
    let mut script = Command::new("bash");
    script.arg("../scripts/list-licences").arg(env::var("CARGO_MANIFEST_PATH")?);
    if !script.stdout(list).status()?.success() {
        return Err("scripts/list-licences failed".into());
    }
    Ok(())
}
