/// For each popular client, the shell command that adds the server `name` at `url`.
pub fn connect_commands(name: &str, url: &str) -> [(&'static str, String); 3] {
    let entry = serde_json::json!({ "name": name, "type": "http", "url": url });
    [
        ("Claude Code", format!("claude mcp add --transport http {name} {url}")),
        ("Codex", format!("codex mcp add {name} --url {url}")),
        ("VS Code", format!("code --add-mcp '{entry}'")),
    ]
}
