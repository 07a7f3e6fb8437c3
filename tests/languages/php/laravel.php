<?php

// Defines Post by the code in argv, loads post 1, and saves it once a line arrives on standard input.

require 'Illuminate/Database/autoload.php';
require 'Illuminate/Events/autoload.php';

[, $port, $database, $model] = $argv;
$manager = new Illuminate\Database\Capsule\Manager();
$manager->addConnection(
    ['driver' => 'mysql', 'host' => '127.0.0.1', 'port' => $port, 'username' => 'root', 'database' => $database]
);
$manager->setEventDispatcher(new Illuminate\Events\Dispatcher());
$manager->bootEloquent();
eval("use Illuminate\\Database\\Eloquent\\Model; $model");

$post = Post::find(1);
echo "loaded\n";
fgets(STDIN);
$post->timestamps = false;
$post->forceFill(['title' => 'Edited', 'likes' => $post->likes + 1])->save();
echo "saved\n";
