"""A Django site. It serves each path that arrives on standard input, and prints the page."""

import sys
from urllib.parse import urlsplit

import django
import pymysql
import redis
from django.conf import settings
from django.db import models, transaction
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from redis_counter import Counters, FakeCounters
from redis_counter.django import counter, incr, live

database, redis_url = urlsplit(sys.argv[1]), sys.argv[2]
pymysql.install_as_MySQLdb()
engine = "mysql" if database.scheme == "mysql" else "postgresql"
settings.configure(
    ALLOWED_HOSTS=["*"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="not secret",
    INSTALLED_APPS=[__name__],
    DATABASES={
        "default": {
            "ENGINE": f"django.db.backends.{engine}",
            "HOST": database.hostname,
            "PORT": database.port,
            "USER": database.username,
            "NAME": database.path[1:],
        }
    },
    REDIS_COUNTER=Counters(redis.Redis.from_url(redis_url), timeout=4),
)
django.setup()


class Post(models.Model):
    title = models.CharField(max_length=100)
    likes = counter(models.IntegerField(default=0))
    views = counter(models.PositiveBigIntegerField(default=0))

    class Meta:
        db_table = "posts"


# Declaring a counter needs no migration.
plain = models.IntegerField(default=0)
assert Post._meta.get_field("likes").deconstruct()[1:] == plain.deconstruct()[1:]
loaded = {}


def like(request, id, ending):
    post = Post.objects.get(id=id)
    if ending == "at_once":
        incr(post, "likes")
        return HttpResponse("liked")
    with transaction.atomic():
        with transaction.atomic():
            incr(post, "likes")
            transaction.set_rollback(ending == "savepoint")
        before_the_end = settings.REDIS_COUNTER.get("posts", id, "likes")
        transaction.set_rollback(ending == "rollback")
    return HttpResponse(str(before_the_end))


def load(request, id):
    [loaded[id]] = live([Post.objects.get(id=id)])
    return HttpResponse("loaded")


def save(request, id):
    loaded[id].title = "Edited"
    loaded[id].likes += 1
    loaded[id].save()
    return HttpResponse("saved")


def create(request, id):
    Post(id=id, title="New", likes=9).save()
    return HttpResponse("created")


def index(request):
    posts = live(Post.objects.order_by("id"))
    return HttpResponse("; ".join(f"{post.likes} {post.views}" for post in posts))


def fake(request):
    settings.REDIS_COUNTER = FakeCounters()
    return HttpResponse("faked")


urlpatterns = [
    path("like/<int:id>/<ending>", like),
    path("load/<int:id>", load),
    path("save/<int:id>", save),
    path("create/<int:id>", create),
    path("index", index),
    path("fake", fake),
]

for line in sys.stdin:
    print(Client().get(line.strip()).content.decode(), flush=True)
