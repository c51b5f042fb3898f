import numpy as np
from django.core.management import BaseCommand
from homes.models import Agency, Home


class Command(BaseCommand):
    help = "Adds made-up agencies and homes."

    def handle(self, *arguments, **options):
        rng = np.random.default_rng(0)
        agencies = Agency.objects.bulk_create(
            Agency(name=f"Agency {n}", takes_pets=n < 2) for n in range(5)
        )
        Home.objects.bulk_create(
            Home(
                agency=agencies[n % 5],
                city=["Lyon", "Nantes", "Lille"][n % 3],
                rent=int(area * rng.uniform(10, 20)),
                area=area,
                photo=rng.normal(size=8),
            )
            for n, area in enumerate(rng.uniform(20, 150, 600).round(1))
        )
