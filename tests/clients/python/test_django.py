"""Django, with a time zone for its connection. It can be configured only once in a process."""

import io
from datetime import UTC, datetime, timedelta

import django
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connection, models

settings.configure(
    USE_TZ=True,
    TIME_ZONE="Asia/Tokyo",
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "pathgate", "TIME_ZONE": "Asia/Tokyo"}},
)
django.setup()


class Paged(models.Model):
    time = models.DateTimeField(primary_key=True)
    n = models.IntegerField(null=True)

    class Meta:
        app_label = "plant"
        managed = False
        db_table = "own.paged"


@pytest.fixture
def client():
    return "django"


@pytest.fixture(autouse=True)
def logged_in(reader):
    options = {"options": f'-c search_path="{reader.db}"'}
    connection.settings_dict.update(USER=reader.user, PASSWORD=reader.password, OPTIONS=options)
    yield
    connection.close()


def test_the_connection_is_in_its_zone():
    with connection.cursor() as cursor:
        cursor.execute('SELECT * FROM "own.paged" WHERE time = %s', ["1970-01-01 09:00:00.007"])
        ((time, n),) = cursor.fetchall()
    assert (time.utcoffset(), time.hour, n) == (timedelta(hours=9), 9, 7)


def test_inspectdb_writes_a_model_for_each_table():
    assert connection.introspection.table_names() == ["own.copied", "own.paged", "own.typed"]
    written = io.StringIO()
    call_command("inspectdb", stdout=written)
    fields = "    time = models.DateTimeField()\n    n = models.IntegerField(blank=True, null=True)\n"
    assert f"class OwnPaged(models.Model):\n{fields}" in written.getvalue()
    assert written.getvalue().count("(models.Model)") == 3


def test_an_unmanaged_model_is_queried():
    since = datetime(1970, 1, 1, 0, 0, 0, 100000, UTC)
    latest = Paged.objects.filter(time__gte=since, n__lt=200).order_by("-time")[:2]
    assert [row.n for row in latest] == [199, 198]
    assert Paged.objects.get(pk=since).n == 100
    assert Paged.objects.count() == 250
