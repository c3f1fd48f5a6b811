# github/github-mcp-server.
scopes:
  $server:read:
    description: Read code, issues and pull requests
    tools: ["*"]
    read_only: true
    resources: ["*"]
    prompts: ["*"]
  $server:write:
    description: Push, comment, merge and change anything else
    tools: ["*"]
    implies: [$server:read]
    risk: high
bounds:
  repository:
    kind: repo
    description: Which repositories?
    arguments: [owner/repo, related_owner/related_repo]
    optional: [related_owner/related_repo]
    appended: [path, ref, sha, branch, tag]
    resources: ["repo://"]
    exempt: [get_me]
    unseen: withhold
    # A query can name any repository, and an id can belong to any.
    withhold: ["search_*", "*sub_issue*", discussion_comment_write, fork_repository]
