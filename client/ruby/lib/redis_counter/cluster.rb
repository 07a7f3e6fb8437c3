# frozen_string_literal: true

require_relative "transport"

module RedisCounter
  # The transport for a cluster. Redis::Cluster cannot be kept from resending, so this talks to the nodes.
  class Cluster < Transport
    # How long one node gets to list the primaries.
    MAP_SECONDS = 1.0

    def initialize(redis)
      super()
      @config = redis._client.config
      # Each range of slots, and the address of its primary.
      @owners = []
      @members = @config.startup_nodes.keys
      @remapping = nil
    end

    def node_of(key)
      slot = RedisClient::Cluster::KeySlotConverter.convert(key)
      @owners.find { |slots, _address| slots.cover?(slot) }&.last || ""
    end

    def deliver(commands, deadline)
      remap.join([deadline - Health.now, 0.0].max) if @owners.empty?
      outcomes = super
      remap if outcomes.any?(Loss) || outcomes.grep(Refusal).any? { |refusal| refusal.code == "CLUSTERDOWN" }
      outcomes
    end

    private

    def connect(address)
      settings = @config.client_config_for_node(address).except(:command_builder, :client_implementation)
      RedisClient.config(**settings, reconnect_attempts: 0).new_client
    end

    def exchange(flight)
      raise @map_error || IOError.new("no node of the cluster has the key's slot") if flight.node.empty?

      replies = with_connection(flight.node) do |client|
        client.disable_reconnection do
          flight.depart
          client.pipelined(exception: false) { |pipeline| flight.commands.each { |command| pipeline.call_v(command) } }
        end
      end
      flight.commands.zip(replies) { |command, reply| flight.outcomes[command] = follow(command, reply, flight.node) }
    end

    # Sends a command on to the node that a reply names, if it does.
    def follow(command, reply, from)
      return reply unless reply.is_a?(RedisClient::CommandError)

      code, _slot, address = reply.message.split
      return Refusal.new(reply.message) unless %w[MOVED ASK].include?(code)

      remap if code == "MOVED"
      reply = with_connection(address.start_with?(":") ? host_of(from) + address : address) do |client|
        client.pipelined(exception: false) do |pipeline|
          pipeline.call("ASKING")
          pipeline.call_v(command)
        end.last
      end
      reply.is_a?(RedisClient::CommandError) ? Refusal.new(reply.message) : reply
    end

    # The thread that asks the nodes in turn for the primaries. Only one runs at a time.
    def remap
      @mutex.synchronize do
        @remapping = Thread.new { @members.shuffle.any? { |address| learn_from(address) } } unless @remapping&.alive?
        @remapping
      end
    end

    def learn_from(address)
      ranges = with_connection(address) { |client| client.blocking_call(MAP_SECONDS, "CLUSTER", "SLOTS") }
      name = ->((host, port)) { "#{host.to_s.empty? ? host_of(address) : host}:#{port}" }
      @owners = ranges.map { |first, last, primary| [first..last, name.call(primary)] }
      @members = @config.startup_nodes.keys | ranges.flat_map { |range| range.drop(2).map(&name) }
      @map_error = nil
      true
    rescue StandardError => e
      @map_error = e
      false
    end

    def host_of(address) = address.rpartition(":").first
  end
end
