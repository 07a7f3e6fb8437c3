# frozen_string_literal: true

# A Rails site. It serves each path that arrives on standard input, and prints the page.

ENV["DATABASE_URL"] = ARGV.fetch(0).sub("mysql:", "mysql2:")
require "logger"
require "rails"
require "active_record/railtie"
require "action_controller/railtie"
require "redis_counter"

# The application.
class Blog < Rails::Application
  config.eager_load = false
  config.secret_key_base = "not secret"
  config.logger = Logger.new($stderr, level: :error)
  config.log_level = :error
  config.hosts.clear
end
Blog.initialize!
RedisCounter.counters = RedisCounter::Counters.new(Redis.new(url: ARGV.fetch(1)), timeout: 4)

# A model with two counters.
class Post < ActiveRecord::Base
  redis_counter :likes, :views
end

LOADED = Struct.new(:post).new

# The pages.
class PostsController < ActionController::Base
  def like
    post = Post.find(params[:id])
    return render plain: post.incr(:likes) || "liked" if params[:ending] == "at_once"

    before_the_end = nil
    Post.transaction do
      Post.transaction(requires_new: true) do
        post.incr(:likes)
        raise ActiveRecord::Rollback if params[:ending] == "savepoint"
      end
      before_the_end = RedisCounter.counters.get("posts", post.id, "likes")
      raise ActiveRecord::Rollback if params[:ending] == "rollback"
    end
    render plain: before_the_end
  end

  def load
    LOADED.post = Post.with_live_counts([Post.find(params[:id])]).first
    render plain: LOADED.post.changed? ? "changed" : "loaded"
  end

  def save
    LOADED.post.update!(title: "Edited", likes: LOADED.post.likes + 1)
    render plain: "saved"
  end

  def create
    Post.create!(id: params[:id], title: "New", likes: 9)
    render plain: "created"
  end

  def index
    render plain: Post.order(:id).with_live_counts.map { |post| "#{post.likes} #{post.views}" }.join("; ")
  end

  def fake
    RedisCounter.counters = RedisCounter::FakeCounters.new
    render plain: "faked"
  end
end

Blog.routes.draw do
  %w[like load save create index fake].each { |page| get "/#{page}(/:id(/:ending))", to: "posts##{page}" }
end

$stdout.sync = true
$stdin.each_line { |line| puts Rack::MockRequest.new(Blog.instance).get(line.strip).body }
