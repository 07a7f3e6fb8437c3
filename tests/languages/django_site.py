"""Defines Post by the code in argv, loads post 1, and saves it once a line arrives on standard input."""

import sys

import django
import pymysql
from django.conf import settings

port, database, model = sys.argv[1:]
pymysql.install_as_MySQLdb()
connection = {"ENGINE": "django.db.backends.mysql", "HOST": "127.0.0.1", "PORT": port, "USER": "root", "NAME": database}
settings.configure(DATABASES={"default": connection}, INSTALLED_APPS=["__main__"])
django.setup()
from django.db import models

exec(model)

post = Post.objects.get(id=1)
print("loaded", flush=True)
input()
post.title = "Edited"
post.save()
print("saved", flush=True)
