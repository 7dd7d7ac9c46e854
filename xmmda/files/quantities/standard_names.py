"""The CF standard names that are written as such, with units that each can be converted to.

CF rejects a misspelt name, or one at odds with the units. Its full table is megabytes long and keeps
growing, so this holds the names that forecasts commonly carry.
"""

_BY_UNITS = {
    "K": """air_temperature air_potential_temperature dew_point_temperature surface_temperature
        sea_surface_temperature sea_water_temperature sea_water_potential_temperature soil_temperature
        sea_water_conservative_temperature air_temperature_anomaly surface_temperature_anomaly
        virtual_temperature wet_bulb_temperature brightness_temperature sea_ice_temperature""",
    "Pa": """air_pressure air_pressure_at_mean_sea_level air_pressure_at_sea_level surface_air_pressure
        sea_water_pressure surface_downward_eastward_stress surface_downward_northward_stress""",
    "m": """height altitude depth surface_altitude geopotential_height sea_surface_height_above_geoid
        sea_surface_height_above_mean_sea_level sea_surface_wave_significant_height sea_ice_thickness
        surface_snow_thickness lwe_thickness_of_precipitation_amount thickness_of_rainfall_amount
        lwe_thickness_of_surface_snow_amount ocean_mixed_layer_thickness atmosphere_boundary_layer_thickness
        visibility_in_air projection_x_coordinate projection_y_coordinate""",
    "m s-1": """eastward_wind northward_wind x_wind y_wind wind_speed wind_speed_of_gust upward_air_velocity
        lwe_precipitation_rate rainfall_rate eastward_sea_water_velocity northward_sea_water_velocity
        sea_water_x_velocity sea_water_y_velocity""",
    "kg m-2 s-1": """precipitation_flux convective_precipitation_flux rainfall_flux snowfall_flux runoff_flux
        water_evapotranspiration_flux""",
    "kg m-2": """precipitation_amount convective_precipitation_amount rainfall_amount snowfall_amount
        surface_snow_amount atmosphere_mass_content_of_water_vapor mass_content_of_water_in_soil_layer""",
    "W m-2": """surface_downwelling_shortwave_flux_in_air surface_downwelling_longwave_flux_in_air
        surface_upward_latent_heat_flux surface_upward_sensible_heat_flux toa_outgoing_longwave_flux""",
    "1": """relative_humidity specific_humidity humidity_mixing_ratio cloud_area_fraction land_area_fraction
        sea_ice_area_fraction land_binary_mask surface_albedo sea_water_salinity sea_surface_salinity
        sea_water_practical_salinity leaf_area_index mole_fraction_of_ozone_in_air model_level_number
        volume_fraction_of_condensed_water_in_soil realization""",
    "degree": "grid_latitude grid_longitude latitude longitude wind_from_direction",
    "m2 s-2": "geopotential",
    "m2": "cell_area",
    "s-1": "atmosphere_relative_vorticity divergence_of_wind",
    "Pa s-1": "lagrangian_tendency_of_air_pressure",
    "m3 s-1": "water_volume_transport_in_river_channel",
}
CANONICAL_UNITS = {name: units for units, names in _BY_UNITS.items() for name in names.split()}
