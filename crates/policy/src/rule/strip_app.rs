//! Takes the user interfaces of MCP Apps out of a result. The text beside them stays.

use leastwise_mcp::Malformed;
use leastwise_mcp::json::{self, Object};

/// The lists of a result whose entries can be an app or point to one.
const LISTS: [&str; 5] = ["content", "contents", "resources", "resourceTemplates", "tools"];

/// The keys of `_meta` that tell a client to show one.
const POINTERS: [&str; 3] = ["ui", "ui/resourceUri", "openai/outputTemplate"];

/// `result` without its apps. `count` goes up by one for each thing that is taken out.
pub fn strip(result: &str, count: &mut usize) -> Result<String, Malformed> {
    let mut stripped = without_pointers(result, count)?;
    let object = Object::parse(result)?;
    for key in LISTS {
        let Some(entries) = object.get(key)?.and_then(json::elements) else { continue };
        let kept: Vec<_> = entries.iter().filter(|entry| !is_app(entry)).collect();
        *count += entries.len() - kept.len();
        let kept = kept
            .into_iter()
            .map(|entry| without_pointers(entry, count))
            .collect::<Result<Vec<_>, _>>()?;
        stripped = json::replace(&stripped, &[key], Some(&json::list(kept)))?;
    }
    Ok(stripped)
}

/// An entry that can't be read counts as one.
fn is_app(entry: &str) -> bool {
    let says_so = |object: &Object<'_>| {
        let text =
            |key| Ok::<_, Malformed>(object.string(key)?.unwrap_or_default().trim().to_lowercase());
        let kind = text("mimeType")?;
        let is_ui = ["mcp-app", "mcp-ui", "skybridge"].iter().any(|mark| kind.contains(mark));
        Ok(is_ui || text("uri")?.starts_with("ui:") || text("uriTemplate")?.starts_with("ui:"))
    };
    let check = |entry: Object<'_>| Ok(says_so(&entry)? || says_so(&entry.object("resource")?)?);
    Object::parse(entry).and_then(check).unwrap_or(true)
}

fn without_pointers(object: &str, count: &mut usize) -> Result<String, Malformed> {
    let meta = Object::parse(object)?.object("_meta")?;
    let mut text = object.to_owned();
    for key in POINTERS {
        if meta.get(key)?.is_some() {
            text = json::replace(&text, &["_meta", key], None)?;
            *count += 1;
        }
    }
    Ok(text)
}
