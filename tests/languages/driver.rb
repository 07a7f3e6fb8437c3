# Runs the calls that tests/tests/it/languages.rs sends, with redis-rb's default settings.

require "json"
require_relative "../../docs/examples/counters"

topology, port, prefix = ARGV
url = "redis://app:app-password@127.0.0.1:#{port}"
require "redis-clustering" if topology == "cluster"
counters = Counters.new(topology == "cluster" ? Redis::Cluster.new(nodes: [url]) : Redis.new(url: url), prefix)

$stdout.sync = true
$stdin.each_line do |line|
  results = JSON.parse(line, symbolize_names: true).map do |method, args, options|
    counters.public_send(method, *args, **options)
  rescue ArgumentError, Redis::BaseError => e
    "error: #{e.message}"
  end
  puts JSON.generate(results)
end
