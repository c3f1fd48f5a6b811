#![cfg(test)]

mod envelope;
mod sse;
