# The scopes of a server that has neither a preset nor scopes of its own.
scopes:
  $server:read:
    description: Read, with its read-only tools
    tools: ["*"]
    read_only: true
    resources: ["*"]
    prompts: ["*"]
  $server:write:
    description: Make changes, with any tool
    tools: ["*"]
    implies: [$server:read]
    risk: high
