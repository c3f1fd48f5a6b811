//! A rule's `when`: an expression in CEL over the call's arguments.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use cel::common::ast::{EntryExpr, Expr, IdedExpr, LiteralValue};
use cel::{Context, Env, Program, Value};
use leastwise_base::config::{FromSetting, unknown};
use leastwise_mcp::{Malformed, json};

use crate::{Arguments, Call, Subject};

const VARIABLES: [&str; 6] = ["args", "server", "method", "tool", "user", "client"];
const TYPES: [&str; 10] =
    ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
const FUNCTIONS: [&str; 13] = [
    "bool",
    "bytes",
    "contains",
    "double",
    "dyn",
    "endsWith",
    "int",
    "matches",
    "size",
    "startsWith",
    "string",
    "type",
    "uint",
];

/// CEL has no budget of its own, so its input has one: how many values the arguments may hold,
/// by how deeply the expression's loops are nested.
const MOST_VALUES: [usize; 3] = [100_000, 2_000, 100];

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

#[derive(Clone, Debug)]
pub struct Condition {
    program: Arc<Program>,
    /// Every word of the expression, since any could be a key that it looks at.
    words: Vec<String>,
    most_values: usize,
    reads_arguments: bool,
}

pub enum Failure {
    Ambiguous(Malformed),
    Other(String),
}

impl FromSetting for Condition {
    fn from_setting(source: &str) -> Result<Self, String> {
        let program = Program::compile(source).map_err(|errors| {
            let first = errors.errors.first().map_or("", |error| error.msg.as_str());
            format!(
                "this expression doesn't compile: {}",
                first.split(" expecting ").next().unwrap_or(first)
            )
        })?;
        let depth = loop_depth(program.expression(), &mut VARIABLES.to_vec())?;
        let is_word = |c: char| c.is_alphanumeric() || c == '_';
        let words =
            source.split(|c| !is_word(c)).chain(source.split(['\'', '"']).skip(1).step_by(2));
        Ok(Self {
            words: words.filter(|word| !word.is_empty()).map(str::to_owned).collect(),
            most_values: *MOST_VALUES.get(depth).ok_or("loops may be nested two deep at most")?,
            reads_arguments: program.references().has_variable("args"),
            program: Arc::new(program),
        })
    }
}

impl Condition {
    pub fn holds(&self, call: Call<'_>, server: &str, subject: &Subject) -> Result<bool, Failure> {
        let mut context = Context::with_env(Arc::clone(&STANDARD));
        match call.arguments {
            _ if !self.reads_arguments => {}
            Arguments::Sent(text) => {
                let arguments = serde_json::from_str(text)
                    .map_err(|error| Failure::Other(error.to_string()))?;
                context.add_variable_from_value(
                    "args",
                    self.convert(arguments, &mut self.most_values.clone())?,
                );
            }
            Arguments::Logged(_) => {
                return Err(Failure::Other("the log doesn't hold the arguments".into()));
            }
        }
        let client = subject.client.clone().unwrap_or_default();
        context.add_variable_from_value(
            "client",
            HashMap::from([("id", client.id), ("name", client.name)]),
        );
        context.add_variable_from_value("user", subject.user.as_deref().unwrap_or_default());
        context.add_variable_from_value("tool", call.target.map_or("", |(_, name)| name));
        context.add_variable_from_value("server", server);
        context.add_variable_from_value("method", call.method);
        match self.program.execute(&context) {
            Ok(Value::Bool(holds)) => Ok(holds),
            Ok(_) => Err(Failure::Other("its value is neither true nor false".into())),
            Err(cel::ExecutionError::NoSuchKey(key)) if self.words.contains(&key) => {
                Err(Failure::Other(format!("there is no key `{key}`; test for it with has()")))
            }
            // CEL's own messages quote values, which may be secrets.
            Err(_) => Err(Failure::Other("a value is missing or of the wrong type".into())),
        }
    }

    fn convert(&self, value: serde_json::Value, budget: &mut usize) -> Result<Value, Failure> {
        use serde_json::Value as Json;

        *budget = budget
            .checked_sub(1)
            .ok_or_else(|| Failure::Other("the arguments hold too many values".into()))?;
        Ok(match value {
            Json::Null => Value::Null,
            Json::Bool(value) => value.into(),
            Json::Number(number) => number
                .as_i64()
                .map_or_else(|| number.as_f64().unwrap_or(f64::NAN).into(), Value::from),
            Json::String(text) => text.into(),
            Json::Array(list) => list
                .into_iter()
                .map(|item| self.convert(item, budget))
                .collect::<Result<Vec<_>, _>>()?
                .into(),
            Json::Object(object) => {
                let mut map = HashMap::new();
                for (key, value) in object {
                    // `has(args.force)` is false of `Force`, which some servers would honour.
                    if !self.words.contains(&key)
                        && let Some(word) =
                            self.words.iter().find(|word| json::resembles(&key, word))
                    {
                        return Err(Failure::Ambiguous(Malformed::LookalikeKey(word.clone())));
                    }
                    map.insert(key, self.convert(value, budget)?);
                }
                map.into()
            }
        })
    }
}

/// How deeply loops are nested in `expression`. An unknown name is an error now, not at each call.
fn loop_depth<'e>(expression: &'e IdedExpr, names: &mut Vec<&'e str>) -> Result<usize, String> {
    let parts: Vec<&IdedExpr> = match &expression.expr {
        Expr::Ident(name) if !names.contains(&name.as_str()) && !TYPES.contains(&name.as_str()) => {
            return Err(unknown("variable", name, VARIABLES));
        }
        Expr::Call(call)
            if call.func_name.starts_with(char::is_alphabetic)
                && !FUNCTIONS.contains(&call.func_name.as_str()) =>
        {
            return Err(unknown("function", &call.func_name, FUNCTIONS));
        }
        Expr::Call(call)
            if call.func_name == "matches" && call.args.last().is_some_and(is_bad_regex) =>
        {
            return Err("the pattern in `matches` is not a valid regular expression".into());
        }
        Expr::Comprehension(each) => {
            let range = loop_depth(&each.iter_range, names)?;
            names.extend(
                [each.iter_var.as_str(), &each.accu_var]
                    .into_iter()
                    .chain(each.iter_var2.as_deref()),
            );
            return Ok(range.max(1 + loop_depth(&each.loop_step, names)?));
        }
        Expr::Call(call) => call.target.as_deref().into_iter().chain(&call.args).collect(),
        Expr::Select(select) => vec![&select.operand],
        Expr::List(list) => list.elements.iter().collect(),
        Expr::Map(map) => (map.entries.iter())
            .flat_map(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => [&entry.key, &entry.value],
                EntryExpr::StructField(field) => [&field.value, &field.value],
            })
            .collect(),
        _ => Vec::new(),
    };
    parts.into_iter().try_fold(0, |deepest, part| Ok(deepest.max(loop_depth(part, names)?)))
}

fn is_bad_regex(pattern: &IdedExpr) -> bool {
    matches!(&pattern.expr, Expr::Literal(LiteralValue::String(text)) if regex::Regex::new(text.inner()).is_err())
}
