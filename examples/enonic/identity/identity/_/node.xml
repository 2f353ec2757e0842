<node><id>f-0</id><childOrder>_ts DESC</childOrder><nodeType>default</nodeType><timestamp>2023-01-09T10:00:00Z</timestamp>
<permissions>
<principal key="role:system.admin">
<allow type="array"><value>READ</value></allow>
<deny type="array"></deny></principal>
</permissions><data></data><indexConfigs><defaultConfig><enabled>true</enabled></defaultConfig></indexConfigs></node>
