"""For example, /homes/?rent=900&area=60&city=Lyon&pets=on&thrift=3&page=2"""

from django import forms
from django.core.paginator import Paginator
from django.http import JsonResponse
from django.urls import path

from homes.models import Home


class Wishes(forms.Form):
    rent = forms.IntegerField(min_value=1)
    area = forms.FloatField(min_value=0)
    city = forms.CharField(required=False)
    pets = forms.BooleanField(required=False)
    # How much the rent counts, beside the area.
    thrift = forms.FloatField(min_value=0.1, max_value=10, required=False)


def homes(request):
    form = Wishes(request.GET)
    if not form.is_valid():
        return JsonResponse(form.errors, status=400)
    wishes = form.cleaned_data
    wanted = {"rent": wishes["rent"], "area": wishes["area"]}
    found = Home.objects.nearest("alike", wanted, {"rent": wishes["thrift"] or 1})
    if wishes["city"]:
        found = found.filter(city=wishes["city"])
    if wishes["pets"]:
        found = found.filter(agency__takes_pets=True)
    rows = found.values("id", "rent", "area", "agency__name", "distance")
    page = Paginator(rows, 10).get_page(request.GET.get("page"))
    return JsonResponse({"count": page.paginator.count, "homes": list(page)})


urlpatterns = [path("homes/", homes)]
