# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "redis_counter"
  spec.version = "0.3.0"
  spec.summary = "Counters in Redis that reach MySQL or PostgreSQL exactly once"
  spec.authors = ["The redis-counter project"]
  spec.license = "MIT"
  spec.required_ruby_version = ">= 3.1"
  spec.files = Dir.glob(["lib/**/*.rb", "sig/*.rbs", "README.md", "LICENSE"], base: __dir__)
  spec.metadata["rubygems_mfa_required"] = "true"

  spec.add_dependency "redis", ">= 4.8"
end
