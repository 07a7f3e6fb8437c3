# Defines Post by the code in ARGV, loads post 1, and saves it once a line arrives on standard input.

require "active_record"

port, database, model = ARGV
ActiveRecord::Base.establish_connection(adapter: "mysql2", host: "127.0.0.1", port: port.to_i, username: "root", database: database)
ApplicationRecord = Class.new(ActiveRecord::Base) { self.abstract_class = true }
eval(model)

$stdout.sync = true
post = Post.find(1)
puts "loaded"
$stdin.gets
post.update!(title: "Edited", likes: post.likes + 1)
puts "saved"
