# frozen_string_literal: true

# Runs the calls that tests/src/harness/driver.rs sends, with redis-rb's default settings.

require "json"
require "redis_counter"
require "redis/distributed"

topology, port, prefix = ARGV
login = { username: "app", password: "app-password" }
address = { host: "127.0.0.1", port: port.to_i }
require "redis-clustering" if topology == "cluster"
redis = case topology
        when "cluster" then Redis::Cluster.new(nodes: [address], **login)
        when "sentinel" then Redis.new(url: "redis://main", sentinels: [address], role: :master, **login)
        else Redis.new(**address, **login)
        end
counters = RedisCounter::FakeCounters.new(prefix)

attempt = lambda do |method, args, options|
  case method
  when "limit" then counters = RedisCounter::Counters.new(redis, prefix, timeout: args.first)
  when "wrong_client" then RedisCounter::Counters.new([Redis::Distributed.new([]), "redis://"][args.first])
  when "set_down" then counters.down = args.first
  else next counters.public_send(method, *args, **options)
  end
  nil
rescue RedisCounter::NotCounted => e
  "not counted: #{e.code}: #{e.message}"
rescue RedisCounter::OutcomeUnknown => e
  "unknown: #{e.token}"
rescue ArgumentError => e
  "invalid: #{e.message}"
end

$stdout.sync = true
$stdin.set_encoding(Encoding::UTF_8).each_line do |line|
  threads = JSON.parse(line, symbolize_names: true).map { |call| Thread.new { attempt.call(*call) } }
  puts JSON.generate(threads.map(&:value))
end
