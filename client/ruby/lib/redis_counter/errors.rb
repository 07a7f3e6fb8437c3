# frozen_string_literal: true

module RedisCounter
  # The base of NotCounted and OutcomeUnknown.
  class Error < StandardError; end

  # The call changed nothing, so it is safe to make again.
  class NotCounted < Error
    # The first word of Redis's refusal, such as NOROW. It is UNAVAILABLE if Redis could not be
    # reached in time, and DOWN if it was known to be down and was not tried.
    def code = message.partition(" ").first
  end

  # The write was sent but not answered. It was counted once, or not at all.
  class OutcomeUnknown < Error
    # To find out, make the same call with this token within two minutes.
    attr_reader :token

    def initialize(message, token = nil)
      super(message)
      @token = token
    end
  end
end
