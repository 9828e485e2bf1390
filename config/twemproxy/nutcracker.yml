# Shards keys over two meshes. Each region runs this with the addresses of its own two nodes.
#
# A key's mesh follows from the hash, the distribution, and the servers' weights and names. Keep those the same in every
# region, and change only the addresses.
#
# twemproxy hangs up on HELLO and CLIENT SETINFO, which many clients send by default; docs/deployment.md has the options.
zmesh:
  listen: 127.0.0.1:6379
  redis: true
  hash: murmur
  distribution: ketama
  # Keys with the same {tag} share a mesh, as the keys of one command must.
  hash_tag: "{}"
  # Ejecting a server would send its keys to the wrong mesh.
  auto_eject_hosts: false
  # The nodes' requirepass, which clients then give to the proxy.
  redis_auth: change-me
  timeout: 2000
  servers:
    - 10.0.1.5:6379:1 mesh1
    - 10.0.1.6:6379:1 mesh2
