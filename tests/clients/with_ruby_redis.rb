# redis-rb against the two nodes whose ports are the arguments.

require "redis"

def expect(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

a, b = ARGV.map { |port| Redis.new(host: "127.0.0.1", port: port.to_i, db: 2, timeout: 30) }

replies = a.watch("jobs") do
  a.multi do |transaction|
    transaction.hset("user", "name", "ada")
    transaction.zadd("jobs", 1.5, "first")
  end
end
expect replies, [1, true]
expect b.bzpopmin("jobs", timeout: 30), ["jobs", "first", 1.5]
expect b.hgetall("user"), { "name" => "ada" }

[a, b].each do |client|
  client.zincrby("board", 2, "ada")
  expect client.wait(1, 30_000), 1
end
expect a.zrange("board", 0, -1, with_scores: true), [["ada", 4.0]]
expect a.scan_each.sort, %w[board user]
expect a.eval("return redis.call('zcard', KEYS[1])", keys: ["board"]), 1

b.subscribe("news") do |on|
  on.subscribe { a.publish("news", "hello") }
  on.message do |_, message|
    expect message, "hello"
    b.unsubscribe
  end
end
puts "done"
