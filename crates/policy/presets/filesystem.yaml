# @modelcontextprotocol/server-filesystem. The folders in the command become the ceiling.
scopes:
  $server:read:
    description: Read files
    tools: ["read_*", "list_*", directory_tree, search_files, get_file_info]
  $server:write:
    description: Create, change and move files
    tools: ["*"]
    implies: [$server:read]
    risk: high
bounds:
  folder:
    kind: path
    description: Which folders?
    arguments: [path, paths, source, destination]
    never: ["**/.env"]
    exempt: [list_allowed_directories]
    unseen: withhold
    recursive: [directory_tree, search_files, move_file]
