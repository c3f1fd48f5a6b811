# mcp-server-fetch.
scopes:
  $server:read:
    description: Fetch web pages
    tools: [fetch]
    prompts: [fetch]
  $server:write:
    description: Use any other tool that the server has
    tools: ["*"]
    implies: [$server:read]
    risk: high
bounds:
  host:
    kind: host
    description: Which hosts?
    note: The server follows redirects, which can lead to other hosts.
    arguments: [url]
    unseen: withhold
