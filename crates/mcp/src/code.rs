//! JSON-RPC error codes.

pub const PARSE_ERROR: i64 = -32700;
pub const INVALID_REQUEST: i64 = -32600;
pub const METHOD_NOT_FOUND: i64 = -32601;
pub const INVALID_PARAMS: i64 = -32602;
pub const INTERNAL_ERROR: i64 = -32603;
pub const HEADER_MISMATCH: i64 = -32020;
pub const MISSING_CAPABILITY: i64 = -32021;
pub const UNSUPPORTED_VERSION: i64 = -32022;

/// In 2025-11-25: the user must visit a URL first.
pub const URL_ELICITATION_REQUIRED: i64 = -32042;

/// Our own refusal. JSON-RPC and MCP reserve all of -32768 to -32000.
pub const DENIED: i64 = -31000;
