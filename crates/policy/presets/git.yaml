# mcp-server-git. The --repository in the command becomes the ceiling.
scopes:
  $server:read:
    description: Read status, history and differences
    tools: [git_status, "git_diff*", git_log, git_show, git_branch]
  $server:write:
    description: Stage, commit and switch branches
    tools: ["*"]
    implies: [$server:read]
    risk: high
bounds:
  repository:
    kind: path
    description: Which repositories?
    arguments: [repo_path]
    appended: [files]
    unseen: withhold
    recursive: ["*"]
