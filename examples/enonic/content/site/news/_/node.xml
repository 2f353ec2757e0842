<node><id>news</id><childOrder>_ts DESC</childOrder><nodeType>content</nodeType><timestamp>2023-01-09T10:00:00Z</timestamp><inheritPermissions>true</inheritPermissions>
<permissions>
<principal key="group:system:editors">
<allow type="array"><value>READ</value><value>CREATE</value><value>MODIFY</value><value>DELETE</value><value>PUBLISH</value><value>WRITE_PERMISSIONS</value></allow>
<deny type="array"></deny></principal>
</permissions><data></data><indexConfigs><defaultConfig><enabled>true</enabled></defaultConfig></indexConfigs></node>
