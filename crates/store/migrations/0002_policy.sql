-- Each tool's definition as it was accepted, and what the server says now, if that differs.
CREATE TABLE pins (
    server     TEXT NOT NULL,
    tool       TEXT NOT NULL,
    definition TEXT NOT NULL,
    seen       TEXT,
    -- When it appeared, if no admin has accepted it yet.
    new_since  BIGINT,
    PRIMARY KEY (server, tool)
);

-- Who has had their first list of a server's tools.
CREATE TABLE pin_views (
    server TEXT NOT NULL,
    viewer TEXT NOT NULL,
    PRIMARY KEY (server, viewer)
);

CREATE TABLE approvals (
    id               TEXT PRIMARY KEY,
    grant_id         TEXT NOT NULL REFERENCES grants (id) ON DELETE CASCADE,
    call_hash        TEXT NOT NULL,
    server           TEXT NOT NULL,
    method           TEXT NOT NULL,
    tool             TEXT NOT NULL,
    sealed_arguments TEXT NOT NULL,
    -- always or first_use
    kind             TEXT NOT NULL,
    -- pending, approved, denied or used
    state            TEXT NOT NULL,
    created_at       BIGINT NOT NULL,
    expires_at       BIGINT NOT NULL
);
CREATE UNIQUE INDEX approvals_open ON approvals (grant_id, call_hash) WHERE state <> 'used';
CREATE INDEX approvals_by_grant ON approvals (grant_id);

-- The tools whose first use under a grant has been approved.
CREATE TABLE first_uses (
    grant_id  TEXT NOT NULL REFERENCES grants (id) ON DELETE CASCADE,
    tool_hash TEXT NOT NULL,
    PRIMARY KEY (grant_id, tool_hash)
);

-- How much of a scope's max_calls a grant has taken.
CREATE TABLE call_counts (
    grant_id TEXT NOT NULL REFERENCES grants (id) ON DELETE CASCADE,
    server   TEXT NOT NULL,
    scope    TEXT NOT NULL,
    taken    BIGINT NOT NULL,
    PRIMARY KEY (grant_id, server, scope)
);
