//! Redaction. It works on each string of a message after its escapes are undone, so an escape
//! can't hide a match, and what is left is valid JSON.

use std::borrow::Cow;
use std::sync::LazyLock;

use leastwise_base::config::{ConfigError, Setting};
use leastwise_mcp::json;
use regex::{NoExpand, Regex};

const REPLACEMENT: &str = "[REDACTED]";

/// Credentials that announce themselves by their form.
const CREDENTIALS: &[&str] = &[
    r"-----BEGIN [A-Z ]*PRIVATE KEY-----(?s:.)*?(?:-----END [A-Z ]*PRIVATE KEY-----|\z)",
    r"(?:AKIA|ASIA)[0-9A-Z]{16}",                                  // AWS
    r"gh[pousr]_[A-Za-z0-9_.-]{36,}|github_pat_[A-Za-z0-9_]{22,}", // GitHub
    r"glpat-[A-Za-z0-9_-]{20,}",                                   // GitLab
    r"xox[abeprs]-[A-Za-z0-9-]{10,}",                              // Slack
    r"(?-u:\b)sk-[A-Za-z0-9_-]{20,}",                              // OpenAI, Anthropic
    r"[rs]k_(?:live|test)_[A-Za-z0-9]{16,}",                       // Stripe
    r"AIza[A-Za-z0-9_-]{35}",                                      // Google
    r"npm_[A-Za-z0-9]{36}",                                        // npm
    r"lw_(?:sk|rt|op)_[A-Za-z0-9_.-]{40,}",                        // our own
    r"eyJ[A-Za-z0-9_-]{8,}\.eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]*", // a JWT
    r"(?i-u:\bbearer) [A-Za-z0-9._~+/-]{20,}=*",
];

static BUILT_IN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&CREDENTIALS.join("|")).expect("the built-in patterns are valid"));

pub fn redact_credentials<'a>(text: &'a str, replacement: &str) -> Cow<'a, str> {
    BUILT_IN.replace_all(text, NoExpand(replacement))
}

#[derive(Debug)]
pub struct Redactor(Vec<Regex>);

impl Redactor {
    pub(super) fn compile(
        patterns: &[Setting<String>],
        credentials: bool,
    ) -> Result<Self, ConfigError> {
        let compile = |pattern: &Setting<String>| match Regex::new(pattern) {
            Ok(regex) if regex.is_match("") => {
                Err(pattern.error("this pattern matches everywhere, even no text"))
            }
            Ok(regex) => Ok(regex),
            Err(error) => {
                let why = error.to_string();
                Err(pattern.error(format!(
                    "bad pattern: {}",
                    why.rsplit("error: ").next().unwrap_or(&why)
                )))
            }
        };
        let built_in = credentials.then(|| Ok(BUILT_IN.clone()));
        built_in.into_iter().chain(patterns.iter().map(compile)).collect::<Result<_, _>>().map(Self)
    }

    /// Redacts every string, keys too, in valid JSON. It borrows if nothing matched.
    pub fn apply<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let (mut redacted, mut copied) = (String::new(), 0);
        for (start, end) in string_literals(text) {
            let literal = &text[start..end];
            if let Cow::Owned(clean) = self.apply_to_text(&json::unquote_lossy(literal)) {
                redacted.extend([&text[copied..start], &json::quote(&clean)]);
                copied = end;
            }
        }
        if copied == 0 { text.into() } else { (redacted + &text[copied..]).into() }
    }

    pub fn apply_to_text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        self.0.iter().fold(text.into(), |text: Cow<'a, str>, regex| {
            match regex.replace_all(&text, NoExpand(REPLACEMENT)) {
                Cow::Owned(clean) => clean.into(),
                Cow::Borrowed(_) => text,
            }
        })
    }
}

/// Where each string of valid JSON starts and ends, quotes included.
fn string_literals(text: &str) -> impl Iterator<Item = (usize, usize)> {
    let mut bytes = text.bytes().enumerate();
    std::iter::from_fn(move || {
        let (start, _) = bytes.find(|(_, byte)| *byte == b'"')?;
        loop {
            match bytes.next()? {
                (end, b'"') => return Some((start, end + 1)),
                (_, b'\\') => drop(bytes.next()),
                _ => {}
            }
        }
    })
}
