//! `${env:NAME}` and `${file:PATH}` inside a value.

use std::path::Path;

/// Replaces each reference. What a reference yields is plain text: it is not expanded again.
pub fn expand(text: &str, folder: &Path) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (reference, after) = after.split_once('}').ok_or("`${` has no closing `}`")?;
        expanded.extend([before, &resolve(reference, folder)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

fn resolve(reference: &str, folder: &Path) -> Result<String, String> {
    let (source, value) = match reference.split_once(':') {
        Some(("env", name)) => {
            let source = format!("the environment variable {name}");
            let value = std::env::var(name).map_err(|_| format!("{source} is not set"))?;
            (source, value)
        }
        Some(("file", path)) => {
            let bytes = std::fs::read(folder.join(path))
                .map_err(|error| format!("can't read {path}: {error}"))?;
            let text = super::decode(&bytes).map_err(|error| format!("{path}: {error}"))?;
            (format!("the file {path}"), text.trim_end_matches('\n').to_owned())
        }
        _ => return Err("expected ${env:NAME} or ${file:PATH}; write $${ for a plain ${".into()),
    };
    if value.trim().is_empty() {
        return Err(format!("{source} is empty"));
    }
    Ok(value)
}
